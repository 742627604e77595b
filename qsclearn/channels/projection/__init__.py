"""The nearest valid channel, as a differentiable cvxpylayers layer.

This is the convex program in the paper's Algorithm 3, with the trace constraint of its eq. (57):

    minimise sum_xy |P[x, y] - J[x, y]|^2   subject to   P[x, y] >= 0,   sum_y tr_out P[x, y] = I,

and any further convex constraints. Three solvers stand behind the layer:

| `subject_to`            | solver                                            | module      |
| ----------------------- | ------------------------------------------------- | ----------- |
| nothing, or "unital"    | Newton's method on the multipliers                | `dual`      |
| "ppt", and "unital" too | Newton's method on smoothed optimality conditions | `smoothing` |
| any function            | diffcp with SCS, on the CPU                       | `general`   |

cvxpy takes a second to import, so the modules that need it are imported on first use.
"""

from qsclearn.channels.projection.ctrl_c import interruptible
from qsclearn.channels.projection.layer import check, program, project

__all__ = ["check", "interruptible", "program", "project"]
