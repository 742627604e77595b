"""What a nonlinear link makes of a PRBS.

With bits as signs, a product of shifts of a PRBS is another shift of it. So a link that multiplies
neighbouring symbols seems to send a distant one, a *ghost*. Random inputs have none, so no model may profit
from one.

| module | holds |
| --- | --- |
| `terms` | the outputs as a sum of products of the inputs' bits |
| `collisions` | which of those a filter could take for others |
| `places` | the lag at which the link lies, where ghosts offer several |
"""
