"""Whether a fit's record meets the conditions of the rank test, and what else its figure may count."""

from dataclasses import replace

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.fitting import caveats
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.confirmation import on_cpu
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.rolling import InBlocks
from qsclearn.rates.allowances import is_waveform
from qsclearn.rates.memory_size import MemorySize
from qsclearn.rates.rank.search import evidence_of
from qsclearn.records.splitting import Parts

_INDEPENDENT = "The test needs inputs that are drawn independently"
_TOO_FEW = "Too few test uses have both a past and a future: the record or its shots are too short."
_PREDICTED = (
    "The past tells of later inputs, through their own memory, feedback, or a precursor that the delay "
    "leaves out. The test would count that as the channel's memory."
)
_DRIFT = "The record drifts, which the test would count as memory."


def _refusal(prepared: Prepared, channel: Channel) -> str | None:
    """What the inputs and the delay show, before any test."""
    law = prepared.law
    if law.screen.refusal or (law.refusal and prepared.whole.inputs > 1):
        return "Like the bound, the test needs enough fresh uses, with random inputs."
    if law.screen.generator is not None:
        return f"{_INDEPENDENT}, and would count the register of their PRBS as memory."
    if law.source.states > 1:
        return f"{_INDEPENDENT}, and would count the memory of their source."
    if law.shaping or law.coded or law.departure or law.duplicates:
        return f"{_INDEPENDENT}, and would count their pattern as memory."
    is_our_delay = prepared.settings.delay is None or prepared.start is not None
    if channel.delay > 0 and is_our_delay and not is_waveform(channel, prepared.whole):
        return "Each output is paired with a later input. If that is feedback, the test would count the loop."
    return None


def _caveats(prepared: Prepared, delay: int) -> tuple[str, ...]:
    whole, (sent, received) = prepared.whole, prepared.names
    counted = ["drift", "the instruments' own memory"]
    if prepared.coding.has_loss:
        counted.append("whatever makes losses come together")
    if whole.is_shots:
        counted.append("any change of the device along a shot or between shots")
    if whole.is_shots and whole.lengths.min() < whole.lengths.max():
        counted.append("a rule that ends the shots")
    listed = f"{', '.join(counted[:-1])} and {counted[-1]}"
    texts = [f"The figures count all that links the past to the future, including {listed}."]
    if whole.inputs > 1:
        when = f"t{delay:+}" if delay else "t"
        texts.append(
            f"They are for {received}[t] paired with {sent}[{when}]. A further latency counts as memory too, "
            "and so may a precursor or feedback that is too weak to be noticed."
        )
    return tuple(texts)


def _tested(found: Choice, parts: Parts) -> MemorySize:
    assert found.memoryless is not None
    prepared, channel, plain = found.prepared, on_cpu(found.described.likelihood), on_cpu(found.memoryless)
    refusal = _refusal(prepared, channel)
    if refusal:
        return MemorySize(refusal=refusal)
    evidence = evidence_of(channel, parts)
    if evidence is None:
        return MemorySize(refusal=_TOO_FEW)
    if evidence.predicts_inputs:
        return MemorySize(refusal=_PREDICTED)
    size = MemorySize(tuple(evidence.correlations), evidence.uses)
    if size.least_states == 1:  # nothing was counted
        return size
    its_parts = parts if plain.delay == channel.delay else prepared.split.parts(prepared.whole, plain.delay)
    if caveats.drift(parts, channel, its_parts, plain):
        return MemorySize(refusal=_DRIFT)
    return replace(size, caveats=_caveats(prepared, channel.delay))


def memory_size_of(found: Choice, channel: Channel, parts: Parts, scorer: InBlocks | None) -> MemorySize:
    """The least size of the memory, or the reason why there is no figure.

    `channel` is the likelihood fit as saved, `parts` are at its delay, and `scorer` stands in if it rolled.
    A model that rolled has seen the test part, so the features are always those of the model in `found`.
    """
    if scorer is not None:
        parts = found.prepared.split.parts(found.prepared.whole, channel.delay)
    try:
        with np.errstate(all="ignore"):
            return _tested(found, parts)
    except Exception as error:  # a fit of hours must not be lost to this
        return MemorySize(refusal=f"The test could not be run: {error!r}.")
