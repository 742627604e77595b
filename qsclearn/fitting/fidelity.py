"""Whether the likelihood fit has the rate that the record shows.

A model that is the channel has the same rate in its own simulation as its bound on the record.
"""

import math

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import Source
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import terms
from qsclearn.records.inputs.tables import spaced
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols

UNCHECKED = "It gave no bound, so the record can't confirm the model's rate under random inputs."
BESIDE_AN_EQUALISER = (
    "The likelihood model lacks what the equaliser reads: a long response, a moving gain or continuous "
    "inputs. The bound is not affected, but the rate, capacity and simulations of that model are not the "
    "channel's."
)

_WORK = 2e7  # uses times the products in one step, for each of the two figures
_USES = (2000, 50_000)
_ERRORS = 3.0
_NEGLIGIBLE = 0.005  # bits per use
_FEW_GAPS = 0.01  # of the uses


def about_rate(
    described: Channel, tuned: Channel, parts: Parts, source: Source, tested: Estimate
) -> str | None:
    """A caution if the rate of `described` is not the bound of `tuned`, the best that was found.

    Args:
        parts: of the record, at the delay of `tuned`.
        tested: the mean of the bound's terms on the test part.
    """
    # A trellis visits each branch, and a hidden memory multiplies by a matrix.
    step = described.dimension * (described.inputs if described.matrices() is None else described.dimension)
    uses = int(np.clip(_WORK / step, *_USES))
    train = parts.train.head(uses)
    device = StandIn.of(described, source)
    drawn = device.record(min(max(train.uses, _USES[0]), uses), np.random.default_rng(0))
    own = estimate(terms(described.distribution(), drawn, "lower-bound", source), drawn)
    trained = estimate(terms(tuned.distribution(), train, "lower-bound", source), train)
    # The training part is the more precise, and flatters a model by about one nat for each parameter.
    optimism = tuned.free_parameters / parts.train.uses / math.log(2)
    for shown, slack in ((tested, 0.0), (trained, optimism)):
        if (
            abs(own.value - shown.value)
            > _ERRORS * math.hypot(own.stderr, shown.stderr) + _NEGLIGIBLE + slack
        ):
            return (
                f"The likelihood model does not reproduce the record: its own rate is {own.value:.3f} bit, "
                f"where the record shows {shown.value:.3f}. The bound is not affected, but the rate, "
                "capacity and simulations of that model are not the channel's."
            )
    return None


def about_gaps(channel: Channel, recorded: Symbols) -> str | None:
    """A caution if the bound pays for missing outputs that the model lacks. `recorded` has no delay."""
    if channel.metadata.coding.has_loss or not recorded.has_missing:
        return None
    seen = spaced(recorded)
    share = np.average(seen.y == seen.outputs, weights=seen.use_weights())
    if share < _FEW_GAPS:
        return None
    return (
        f"{share:.0%} of the outputs were taken as gaps in the logging, so the model loses none. If the "
        "channel itself lost them, the model's rate is too high."
    )


def about_shaping(loss: float) -> str:
    return (
        f"The model's source draws each input on its own, so its rate is up to {loss:.3f} bit above that of "
        "the shaped inputs."
    )
