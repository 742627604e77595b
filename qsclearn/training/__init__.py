"""All that runs under Lightning: modules, data, optimisers and callbacks, with the devices and processes.

A fit runs these stages, each as one `Trainer.fit`:

| stage | runs |
| --- | --- |
| `search`, `search-2` | on the likelihood: for every candidate, then for those that may still win |
| `likelihood` | if the search read only a sample or didn't converge, or another optimiser was asked for |
| `lower-bound` or `output` | for every candidate, and is kept if it validates clearly better |
| `lower-bound-search` | for the two leading candidates, if that stage gained |
| `cvxpylayers` | for the chosen quantum model, through the layer |
| `rolling-1-likelihood`, ... | for the chosen model, before each scored block and after the last |

Behind a readout, the stages first run on each sample's likeliest outcome, under the prefix `decisions-`.
Least squares gives a trellis its start, and is all that an equaliser needs. A `ParametricChannel` has
Newton's method instead, whose last stage, `all-data`, reads the test part for the parameters alone.
"""
