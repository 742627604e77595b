"""What `subject_to` may hold, and the sizes at which each solver takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from qsclearn.channels.families import NAMED_CONSTRAINTS
from qsclearn.errors import InputError

Function = Callable[[Any], Any]
Constraint = str | Function

# Real numbers in one input's Choi matrices. cvxpy needs about 1 kB and 10 microseconds for each.
MAX_ENTRIES = 1 << 20
# A Newton step costs size**8 for each matrix: past this size one gradient takes about a minute.
MAX_SIZE = 12
# With "ppt" each output has a Newton matrix of size**8 numbers. These fill 0.5 GiB for one input.
MAX_PPT_ENTRIES = 1 << 26
# Past this size one Newton step with "ppt" takes seconds for each output.
MAX_PPT_SIZE = 6
# Real numbers in all Choi matrices. For diffcp, cvxpy's memory grows with their square: 0.5 GiB here.
MAX_GENERAL_ENTRIES = 1 << 13


@dataclass(frozen=True)
class Request:
    """The constraints beyond positivity and the trace constraint.

    Attributes:
        unital: sum_y N[y | x](I) = I for each x.
        ppt: every J[x, y] has a positive partial transpose.
        functions: users' functions, from the Choi matrices to cvxpy constraints.
        identities: stand for the functions in a cache's key, since a callable need not be hashable.
    """

    unital: bool = False
    ppt: bool = False
    functions: tuple[Function, ...] = field(default=(), compare=False)
    identities: tuple[int, ...] = ()


def parse(subject_to: Sequence[Constraint], inputs: int, outputs: int, size: int) -> Request:
    """`subject_to` as a `Request`. InputError for an unknown item, or a channel too large for its solver."""
    if not isinstance(subject_to, tuple | list):
        raise InputError(f"subject_to must be a tuple or list of names and functions; got {subject_to!r}.")
    for item in subject_to:
        if not (item in NAMED_CONSTRAINTS if isinstance(item, str) else callable(item)):
            raise InputError(
                "Each item of subject_to must be 'unital', 'ppt' or a function from the Choi matrices to "
                f"cvxpy constraints; got {item!r}."
            )
    # A memory of size 1 meets both named constraints already.
    names = {item for item in subject_to if isinstance(item, str) and size > 1}
    functions = tuple(filter(callable, subject_to))
    request = Request("unital" in names, "ppt" in names, functions, tuple(map(id, functions)))
    _check_size(request, inputs, outputs, size)
    return request


def _check_size(request: Request, inputs: int, outputs: int, size: int) -> None:
    if request.functions:
        job, rule = "a function in subject_to", f"inputs * outputs * size**4 <= {MAX_GENERAL_ENTRIES:,}"
        fits = inputs * outputs * size**4 <= MAX_GENERAL_ENTRIES
    elif request.ppt:
        job, rule = "'ppt'", f"size <= {MAX_PPT_SIZE} and outputs * size**8 <= {MAX_PPT_ENTRIES:,}"
        fits = size <= MAX_PPT_SIZE and outputs * size**8 <= MAX_PPT_ENTRIES
    else:
        job, rule = "the cvxpylayers layer", f"size <= {MAX_SIZE} and outputs * size**4 <= {MAX_ENTRIES:,}"
        fits = size <= MAX_SIZE and outputs * size**4 <= MAX_ENTRIES
    if not fits:
        raise InputError(
            f"A quantum model of size {size} with {inputs} input and {outputs} output symbols is too large "
            f"for {job}, which needs {rule}. Use a smaller --size, or fewer symbols (--levels)."
        )
