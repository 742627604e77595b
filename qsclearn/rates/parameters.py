"""What a fit says of a user's own model: its parameters, and whether a free model does better."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from qsclearn.rates.estimates import Estimate
from qsclearn.rates.information import Errors
from qsclearn.summaries import Block, Row, Table, row

_SHOWN = 0.1  # the least correlation that is printed
_MOST_SHOWN = 10
_ERRORS = 2.5  # by which the free model must gain, beyond `_NEGLIGIBLE`
_NEGLIGIBLE = 2e-4  # bits per use


@dataclass(frozen=True)
class Parameter(Estimate):
    """A `value` in the user's own units, with its `stderr`, which is infinite if the record leaves it open.

    If `is_rough`, the error gives only the order of magnitude, and is not printed.
    """

    is_rough: bool = False

    def __str__(self) -> str:
        """With two digits of the error, and the value to the same place."""
        if not 0 < self.stderr < math.inf:
            return f"{self.value:.3g}"
        last = math.floor(math.log10(self.stderr)) - (not self.is_rough)
        power = math.floor(math.log10(max(abs(self.value), self.stderr)))
        power = 0 if -6 < power < 5 and last <= 0 else power
        value, error = (f"{each / 10**power:z.{max(power - last, 0)}f}" for each in (self.value, self.stderr))
        suffix = f"e{power:+03}" if power else ""
        return f"{value}{suffix}" if self.is_rough else f"{value}{suffix} +/- {error}{suffix}"

    def row(self, name: str) -> Row:
        remark = "not fixed by the record" if math.isinf(self.stderr) else "rough" * self.is_rough
        return Row(name, str(self) if str(self).startswith("-") else f" {self}", remark)


def _listed(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _about_flat(direction: dict[str, float]) -> str:
    (first, step), *others = direction.items()
    if not others:
        return f"The record can't fix {first}: the likelihood hardly depends on it."
    changes = _listed([f"{name} by {change / step:.3g}" for name, change in others])
    return (
        f"The record can't fix {_listed(list(direction))} apart, so one is redundant: the likelihood stays "
        f"the same if {first} changes by a small step, and {changes} times that step. Hold one with "
        "requires_grad_(False), or fit their combination."
    )


@dataclass(frozen=True)
class Parametric:
    """The fit of a `ParametricChannel`.

    Attributes:
        name: of its class.
        parameters: at the likelihood's maximum on the whole record. The errors assume the model.
        correlations: [parameter, parameter], in that order; NaN for one that the record leaves open.
        unfixed: the directions that the record can't fix, each as the change of every parameter in it.
        uses: of the whole record.
        free_gain: the bits per use by which a free model of the same size predicts the test part better.
    """

    name: str
    parameters: dict[str, Parameter]
    correlations: np.ndarray
    unfixed: tuple[dict[str, float], ...]
    uses: int
    free_gain: Estimate

    @classmethod
    def of(cls, name: str, values: dict[str, float], errors: Errors, uses: int, free_gain: Estimate) -> Self:
        stderrs = np.where(errors.is_unfixed, np.inf, np.sqrt(errors.covariance.diagonal()))
        figures = zip(values.items(), stderrs, errors.is_rough, strict=True)
        parameters = {
            key: Parameter(value, error, is_rough=bool(rough)) for (key, value), error, rough in figures
        }
        finite = np.where(errors.is_unfixed, np.nan, stderrs)
        flat = [
            {key: float(step) for key, step in zip(values, steps, strict=True) if step}
            for steps in errors.flat
        ]
        return cls(
            name, parameters, errors.covariance / np.outer(finite, finite), tuple(flat), uses, free_gain
        )

    @property
    def is_enough(self) -> bool:
        """False if the free model is clearly better."""
        return not self.free_gain.value > _ERRORS * self.free_gain.stderr + _NEGLIGIBLE

    @property
    def warnings(self) -> tuple[str, ...]:
        texts = [_about_flat(direction) for direction in self.unfixed]
        rough = [name for name, figure in self.parameters.items() if figure.is_rough]
        if rough:
            texts.append(
                f"No error is printed for {_listed(rough)}: the value is near the edge of its range, the "
                "likelihood is far from Gaussian there, or its maximum was not reached."
            )
        if not self.is_enough:
            texts.append(
                f"{self.name} is a misfit: a free model of the same size predicts the test part better, by "
                f"{self.free_gain} bit per use. It lacks some of the device's physics, or its best values "
                "were not found. So the parameters may be off by far more than their errors."
            )
        return tuple(texts)

    def _correlated(self) -> list[Row]:
        names = list(self.parameters)
        pairs = [
            pair for pair in combinations(range(len(names)), 2) if abs(self.correlations[pair]) >= _SHOWN
        ]
        pairs.sort(key=lambda pair: -abs(self.correlations[pair]))
        return [
            Row(f"{names[i]}, {names[j]}", f"{self.correlations[i, j]: .2f}") for i, j in pairs[:_MOST_SHOWN]
        ]

    def summary(self) -> list[Block]:
        title = (
            f"Parameters of {self.name} from all {self.uses:,} uses, +/- one standard error if it is right"
        )
        verdict = "no clear gain" if self.is_enough else "see the warnings"
        return [
            Table(title, [figure.row(name) for name, figure in self.parameters.items()]),
            Table("Their strongest correlations", self._correlated()),
            Table(
                "What a free model of the same size gains on the test part, in bits per use",
                [row("Log-likelihood", self.free_gain, verdict)],
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "parameters": {
                name: figure.to_dict() | {"rough": figure.is_rough}
                for name, figure in self.parameters.items()
            },
            "correlations": [
                [None if math.isnan(each) else each for each in line] for line in self.correlations.tolist()
            ],
            "unfixed": list(self.unfixed),
            "uses": self.uses,
            "free_gain": self.free_gain.to_dict(),
        }

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        def numbers(figure: dict[str, Any]) -> tuple[float, float]:
            value, stderr = figure["value"], figure["stderr"]
            return -math.inf if value is None else value, math.inf if stderr is None else stderr

        parameters = {
            name: Parameter(*numbers(figure), is_rough=figure["rough"])
            for name, figure in keys["parameters"].items()
        }
        correlations, gain = np.array(keys["correlations"], float), Estimate(*numbers(keys["free_gain"]))
        return cls(keys["name"], parameters, correlations, tuple(keys["unfixed"]), keys["uses"], gain)
