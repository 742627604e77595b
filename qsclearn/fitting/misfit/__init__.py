"""The parts of the test of fit, which `fitting.goodness` puts together.

| module | holds |
| --- | --- |
| `uses` | the uses that are read, with the model's predictions or its simulations |
| `traits` | what is asked of an output, such as its label or its size, and how to say it |
| `contexts`, `spectra` | what may tell of that: the input, earlier uses, an echo, an oscillation |
| `tallies` | how often each value came in each context, beside what the model expects |
| `corrections` | the pattern in the model's errors, and whether unseen uses confirm it |
| `counts` | the deviance of a record of counts |
"""
