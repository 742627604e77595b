"""Gate strings: designed circuits with counts of their outcomes, as in gate set tomography.

Each gate is an input with one silent output, and the measurement is a last input. `strings` and `reading`
turn pyGSTi's text files into `Circuits`, with no need of torch. `likelihood` gives their probabilities,
`gateset` holds the completely positive model, `scoring` improves it, `training` runs that under Lightning,
and `fitting` chooses the size and judges the result.
"""
