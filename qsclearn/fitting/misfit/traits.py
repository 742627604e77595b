"""Properties of a use that have few values, each with the words that name it in the user's own labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.fitting.misfit.uses import Uses, output_classes
from qsclearn.records.alphabets import Alphabet
from qsclearn.records.symbols import joined
from qsclearn.summaries import rounded

_COLUMNS = 2  # of the residuals that are read one by one. All count towards the size
_SIGNED = (0.02, 0.2, 0.5, 0.8, 0.98)  # the quantiles of the simulated residuals at which they are cut
_SIZES = (0.1, 0.5, 0.8, 0.95, 0.995)
_TINY = 1e-12


@dataclass(frozen=True)
class Trait:
    """A property of each use.

    Attributes:
        values: [row, use], an index into `phrases`, or their number where the use has no such property.
            One row stands for all if they share it.
        subject: its name, in which "[t]" stands for the time.
        phrases: what can be said of it.
        predicted: [value, use], the chances under the model, if it gives them.
        shift: from a use's time to this column's row in the record.
    """

    values: np.ndarray
    subject: str
    phrases: tuple[str, ...]
    predicted: np.ndarray | None = None
    shift: int = 0

    @property
    def count(self) -> int:
        return len(self.phrases)

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.values.max() == self.count)

    def said(self, value: int, lag: int = 0) -> str:
        """Such as "sent[t-2] is 1"."""
        time = self.shift - lag
        subject = self.subject.replace("[t]", f"[t{time:+}]") if time else self.subject
        return f"{subject} is {self.phrases[value]}"

    def coarse(self, count: int) -> "Trait":
        """With neighbouring values joined, so that at most `count` remain."""
        return self if self.count <= count else self.grouped(np.arange(self.count) * count // self.count)

    def grouped(self, groups: np.ndarray) -> "Trait":
        """With the value `groups[v]` for each v. The groups ascend."""
        phrases = []
        for group in range(groups.max() + 1):
            first, last = (self.phrases[value] for value in np.flatnonzero(groups == group)[[0, -1]])
            phrases.append(_span(first, last))
        values = np.append(groups, len(phrases)).astype(np.uint8).take(self.values)
        return Trait(values, self.subject, tuple(phrases), shift=self.shift)


def levels(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """How many of the few `cuts` each value exceeds."""
    found = np.zeros(values.shape, np.uint8)
    for cut in cuts:
        found += values > cut
    return found


def _span(first: str, last: str) -> str:
    """The phrase for all from the first to the last. A range of numbers reads "low to high"."""
    return first if first == last else f"{first.split(' to ')[0]} to {last.split(' to ')[-1]}"


def _ranges(edges: list[str]) -> tuple[str, ...]:
    return tuple(f"{low} to {high}" for low, high in pairwise(edges))


def named(alphabet: Alphabet) -> tuple[str, ...]:
    """Each symbol as the record has it: its label, or the range of its level."""
    if alphabet.cuts:
        names = _ranges(["-inf", *(f"{cut:.4g}" for cut in alphabet.cuts), "inf"])
    else:
        names = tuple(map(rounded, alphabet.labels))
    return (*names, "lost") if alphabet.has_loss else names


def inputs_of(uses: Uses, channel: Channel, name: str) -> Trait:
    phrases = named(channel.metadata.coding.alphabets()[0])
    return Trait(uses.record.x[None], f"{name}[t]", phrases, shift=channel.delay)


def _with_errors(outputs: Trait, uses: Uses, has_loss: bool = False) -> Iterator[Trait]:
    """The outputs, and whether each that arrived is the commonest for its input. That pools all inputs."""
    if outputs.count < 2:
        return
    yield outputs
    x, trained, width = uses.record.x.astype(np.intp), slice(uses.training), outputs.count + 1
    pairs = (x * width + outputs.values[0])[trained]
    counts = np.bincount(pairs, uses.weights[trained], uses.record.inputs * width).reshape(-1, width)
    labels = outputs.count - has_loss
    usual = counts[:, :labels].argmax(1).astype(np.uint8)[x]
    if outputs.count == 2 and not np.ptp(usual):  # it would repeat the outputs
        return
    predicted = None
    if outputs.predicted is not None:
        arrival = outputs.predicted[:labels].sum(0).clip(_TINY)
        chance = outputs.predicted[usual, np.arange(len(x))] / arrival
        predicted = np.array([chance, 1 - chance])
    values = np.where(outputs.values >= labels, np.uint8(2), outputs.values != usual)
    yield Trait(values, outputs.subject, ("the usual output", "an unusual output"), predicted)


def _of_labels(uses: Uses, channel: Channel, name: str) -> Iterator[Trait]:
    coding = channel.metadata.coding
    outputs = Trait(np.array([row.y for row in uses.rows]), f"{name}[t]", named(coding.alphabets()[1]))
    outputs = outputs.grouped(output_classes(channel.outputs, coding.has_loss))
    return _with_errors(replace(outputs, predicted=uses.predicted), uses, coding.has_loss)


def _cut(values: np.ndarray, subject: str, quantiles: tuple[float, ...]) -> Trait:
    """`values` [row, use], NaN where there are none, by the percentiles of the simulated rows."""
    simulated = values[1][np.isfinite(values[1])]
    classes = levels(values, np.quantile(simulated, quantiles))
    classes[np.isnan(values)] = len(quantiles) + 1
    edges = [f"percentile {100 * share:g}" for share in (0, *quantiles, 1)]
    return Trait(classes, subject, tuple(f"at {low} to {high.split()[1]}" for low, high in pairwise(edges)))


def _nearest(
    samples: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's nearest blob, and the rest of the sample in deviations of the noise."""
    from scipy.spatial import KDTree

    whitening = np.linalg.inv(np.linalg.cholesky(covariances.mean(0))).T
    centres = means @ whitening
    axes = np.linalg.svd(centres - centres.mean(0))[2].T  # the blobs lie along the first ones
    points, centres = samples @ (whitening @ axes), centres @ axes
    nearest = KDTree(centres[:, : len(centres)]).query(points[:, : len(centres)])[1]
    return nearest, points - centres[nearest]


def _of_samples(uses: Uses, channel: Channel, name: str) -> Iterator[Trait]:
    stacked, shape = joined(uses.rows), (len(uses.rows), len(uses.record))
    present, subject = stacked.y < stacked.outputs, f"{name}[t]"
    assert stacked.samples is not None
    if stacked.lost is not None:
        lost = np.where(present | stacked.lost, stacked.lost, np.uint8(2))
        yield Trait(lost.reshape(shape), subject, ("received", "lost"))
    if not present.reshape(shape).any(1).all():
        return
    residuals, blobs = channel.residuals(stacked), channel.blobs()
    if residuals is None and blobs is not None:
        nearest, residuals = _nearest(stacked.samples, *blobs)
        places = (", ".join(f"{value:.3g}" for value in mean[:_COLUMNS]) for mean in blobs[0])
        phrases = tuple(f"near ({place})" for place in places)
        outcomes = Trait(np.where(present, nearest, len(phrases)).reshape(shape), subject, phrases)
        yield from _with_errors(outcomes.grouped(output_classes(len(phrases))), uses)
    elif residuals is None:
        residuals = stacked.samples - stacked.samples[present].mean(0)
    residuals = np.where(present[:, None], residuals, np.nan).reshape(*shape, -1)
    noise, columns = f"the noise in {subject}", residuals.shape[2]
    for column in range(min(columns, _COLUMNS)):
        yield _cut(residuals[..., column], f"part {column + 1} of {noise}" if columns > 1 else noise, _SIGNED)
    yield _cut(np.einsum("ruc,ruc->ru", residuals, residuals), f"the size of {noise}", _SIZES)


def outputs_of(uses: Uses, channel: Channel, name: str) -> list[Trait]:
    """What the model is asked to predict. For samples, `channel` only defines the residuals."""
    return list((_of_samples if channel.metadata.coding.analogue else _of_labels)(uses, channel, name))
