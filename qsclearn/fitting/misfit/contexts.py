"""Ways to sort the uses by what is known before their output: the input, the place and the past."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsclearn.fitting.misfit.spectra import LAGS, Line, strongest_lag, strongest_line
from qsclearn.fitting.misfit.traits import Trait, levels
from qsclearn.fitting.misfit.uses import Uses

_USES_EACH = 40  # training uses for each context, on average
_MOST_CONTEXTS = 1024
_LONGEST_RUN = 6  # of earlier uses
_PLACES = 32  # within a shot, that are told apart
_INPUTS, _OUTPUTS = 32, 4  # the most values of an earlier input and output that are told apart
_CUTS = (-1.5, -0.5, 0.5, 1.5, 3)  # of a running average, in standard deviations
_HEIGHTS = "well below", "below", "near", "above", "well above", "far above"


@dataclass(frozen=True)
class Context:
    """These traits together, each at its lag. They are the digits of a number, with the first one leading.

    `choices` is the number of like contexts from which the training uses picked this one.
    """

    uses: Uses
    terms: tuple[tuple[Trait, int], ...] = ()
    choices: int = 1

    def given(self, *traits: Trait, lag: int = 0) -> "Context":
        return replace(self, terms=(*self.terms, *((trait, lag) for trait in traits if trait.count > 1)))

    def _base(self, trait: Trait, lag: int) -> int:
        """With one more digit where the trait can be unknown, as it is before a shot."""
        return trait.count + (trait.has_gaps or (lag > 0 and self.uses.is_shots))

    @cached_property
    def count(self) -> int:
        return math.prod(self._base(*term) for term in self.terms)

    @cached_property
    def numbers(self) -> np.ndarray:
        """[row, use], each below `count`."""
        numbers = np.zeros((len(self.uses.rows), len(self.uses.record)), np.min_scalar_type(self.count))
        for trait, lag in self.terms:
            digits = np.roll(trait.values, lag, 1).astype(numbers.dtype, copy=False)
            if lag > 0 and self.uses.is_shots:
                digits[:, self.uses.positions < lag] = trait.count
            numbers *= self._base(trait, lag)
            numbers += digits
        return numbers.astype(np.intp)

    def said(self, number: int) -> list[str]:
        """What the uses with this number have in common."""
        digits = np.unravel_index(number, [self._base(*term) for term in self.terms]) if self.terms else ()
        said, causes = [], set()
        for (trait, lag), digit in zip(self.terms, digits, strict=True):
            if digit < trait.count:
                said.append(trait.said(int(digit), lag))
                continue
            if trait.has_gaps:
                causes.add("an earlier output is missing")
            if self.uses.is_shots:
                causes.add("the shot has just begun")
        return [*said, " or ".join(sorted(causes))] if causes else said


def _run(context: Context, *traits: Trait) -> list[Context]:
    """With the traits of ever more earlier uses, while each context has enough uses. The longest is first."""
    uses = context.uses
    most = min(uses.weights[: uses.training].sum() / _USES_EACH, _MOST_CONTEXTS)
    run = [context]
    for lag in range(1, min(_LONGEST_RUN + 1, uses.record.lengths.max())):
        longer = run[0].given(*traits, lag=lag)
        if math.prod(trait.count for trait, _ in longer.terms) > most:
            break
        run.insert(0, longer)
    return run


def _running_average(line: Line, residuals: np.ndarray, output: Trait) -> Trait:
    averages = line.followed(residuals)
    subject = f"the average over about {line.coherence} earlier uses"
    if line.frequency * line.coherence > 1:
        subject += f", weighted by a cosine of period {2 * math.pi / line.frequency:.3g},"
    phrases = tuple(f"{height} the model's" for height in _HEIGHTS)
    return Trait(levels(averages, averages[0].std() * np.array(_CUTS)), subject, phrases)


def _far_back(uses: Uses, inputs: Trait, output: Trait) -> Iterator[list[Context]]:
    """The running average, the earlier output and the earlier input that tell most in the training uses."""
    present, values, trained = output.values < output.count, np.arange(output.count), slice(uses.training)
    if output.predicted is None:
        x = inputs.values[0]
        means = (np.bincount(x, output.values[1] * present[1]) / np.bincount(x, present[1]).clip(1))[x]
        variance = (output.values[1] - means) ** 2 * present[1]
    else:
        means = values @ output.predicted
        variance = (values**2 @ output.predicted - means**2) * present[0]
    residuals = (output.values - means.astype(np.float32)) * present  # which halves the transforms' time
    known = residuals[:, trained]
    line = strongest_line(known[0], variance[trained].astype(np.float32), known[1:])
    picked = Context(uses, choices=LAGS)
    yield [picked.given(_running_average(line, residuals, output))]
    yield [picked.given(output, lag=line.lag)]
    if inputs.count > 1:
        lag = strongest_lag(known, inputs.values[0, trained].astype(np.float32))
        yield [picked.given(inputs.coarse(_INPUTS), lag=lag)]


def contexts_for(uses: Uses, inputs: Trait, output: Trait) -> Iterator[list[Context]]:
    """Those in which this trait of the output is checked. In a list, each has the first terms of the last."""
    nothing, sent, received = Context(uses), inputs.coarse(_INPUTS), output.coarse(_OUTPUTS)
    now = nothing.given(inputs)
    yield _run(nothing, received)
    if inputs.count > 1:
        yield _run(now, sent)
        yield _run(now, sent, received)[:-1]
    if inputs.count > _OUTPUTS:  # such tables are large, and may be too sparse to show anything
        yield _run(nothing, sent)[:-1]
    if uses.is_shots:
        names = (*(f"use {place + 1}" for place in range(_PLACES)), "a later use")
        phrases = tuple(f"{name} of its shot" for name in names)
        place = Trait(uses.positions.clip(max=_PLACES)[None], "t", phrases[: uses.record.lengths.max()])
        yield [nothing.given(place, inputs), nothing.given(place)]
    if uses.record.weights is None:  # counts have no order in time
        yield from _far_back(uses, inputs, output)
