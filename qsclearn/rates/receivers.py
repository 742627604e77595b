"""What a fit or a score must say of a receiver that reads continuous or earlier inputs."""

import math

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.rates.conditions import InputLaw
from qsclearn.records.inputs.normality import passes_for_gaussian
from qsclearn.records.symbols import Symbols


def with_the_receiver(notes: list[str], channel: Channel, scored: Symbols, law: InputLaw) -> list[str]:
    """These notes, and what a reader must know of how the model reads the inputs."""
    values = channel.values_read(scored.payload())
    if values is not None:  # what is said of the levels' law would mislead
        notes = [note for note in notes if note not in law.assumed()]
        notes += [] if law.refusal_for(channel) else [_about_values(values, channel.inputs)]
    return [*notes, *_about_decision_feedback(channel)]


def _about_values(values: np.ndarray, levels: int) -> str:
    how = "They pass for Gaussian too, so it uses the closed form."
    if not all(map(passes_for_gaussian, values.T)):
        how = (
            "Behind any nonlinearity, they don't pass for Gaussian, or are too few to tell. So it sets each "
            "against other recorded ones, which holds for any law, but is loose near the logarithm of their "
            "number, 13 bits at most."
        )
    return (
        f"The inputs are continuous, and pass for independent. The bound reads them as they are. {how} Their "
        f"tests, decoding and any log-likelihood use {levels} levels."
    )


def _about_decision_feedback(channel: Channel) -> list[str]:
    if not channel.feeds_back:
        return []
    task = "cancel their interference"
    if math.isfinite(channel.tracks_over):
        task = f"follow a gain that moves, over about {channel.tracks_over:,.0f} uses"
    return [
        "The bound is the rate of a receiver with decision feedback: it reads the inputs before each use, "
        f"to {task}. That needs a code which has decided them by then, so there is no GMI or error rate."
    ]
