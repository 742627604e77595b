"""Fitting trellis models to links with analogue outputs.

Least squares gives nearly optimal starts for every filter length and memory at almost no cost. The validation
part chooses among them, and only the best are trained.

| module | holds |
| --- | --- |
| `selection`, `trials`, `budget` | which models are tried and trained, and on how many uses |
| `delay`, `residuals` | the record's delay, and the structure that a fit leaves |
| `survey`, `levels` | what the inputs send |
| `carrier`, `impostors` | whether the carrier's phase moves, and what only passes for that |
| `states`, `switching` | when hidden states of the noise and the gain are tried, and how they are found |
| `regression`, `filters`, `limits` | second moments, their filters, and how far a PRBS lets those read |
| `branches`, `starts` | the branches behind a filter, and the channel made of both |
"""

from qsclearn.fitting.links.budget import cost
from qsclearn.fitting.links.delay import choose_delay
from qsclearn.fitting.links.limits import about_limits
from qsclearn.fitting.links.residuals import unexplained
from qsclearn.fitting.links.selection import fit_links, linear_equaliser
from qsclearn.fitting.links.states import FEW_INPUTS

__all__ = [
    "FEW_INPUTS",
    "about_limits",
    "choose_delay",
    "cost",
    "fit_links",
    "linear_equaliser",
    "unexplained",
]
