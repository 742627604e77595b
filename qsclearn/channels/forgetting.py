"""The public test of indecomposability."""

from typing import Any

from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.indecomposability import Forgetting


def forgetting(channel: Channel, input_law: Any = None) -> Forgetting:
    """Test whether the channel is indecomposable, which makes its rate independent of the initial state.

    That is the theorem of the paper's Section IV-A. Under the worst inputs, two initial states draw together
    like r**n, where r is the joint spectral radius of the maps sum_y N[y | x] on differences of states.

    Args:
        channel: any channel.
        input_law: a `Source` or its table, which only weights the inputs for `eigenvalues`. By default the
            channel's own, or else uniform.

    Returns:
        `lower` <= r <= `upper`; `indecomposable` (True, False or None for undecided); and the `eigenvalues`
        [D - 1] and `time_scales` [D - 1] of the map averaged over the inputs.

    >>> from qsclearn import example
    >>> found = forgetting(example("gilbert-elliott", good_to_bad=0.1, bad_to_good=0.2))
    >>> found.indecomposable, round(found.upper, 6)
    (True, 0.7)
    """
    source = source_of(channel, input_law)
    return channel.forgetting(source)
