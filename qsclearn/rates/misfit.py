"""Whether a fit's likelihood model describes the uses that it was not trained on."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from qsclearn.summaries import Block, Remarks


def _bits(size: float) -> str:
    """With two digits, and no exponent."""
    return f"{float(f'{size:.2g}'):.10f}".rstrip("0").rstrip(".")


@dataclass(frozen=True)
class Misfit:
    """The result of the test of fit.

    Attributes:
        uses: the held-out uses that were read.
        p_value: the chance that they would confirm a pattern in the model's errors so well, if it were right.
        bits: for a significant misfit, the log-likelihood per use that a corrected model gains on them, or
            the excess of the deviance. It is rough, and the whole misfit may be larger. Otherwise None.
        where: where that shows most, in the record's own labels.
        matters: whether it is also large enough to be warned of.
        is_late: whether the training uses hardly show it, as after a change in the device.
        advice: what to try.
        deviance: for counts, 2 sum n ln(f / p) over the held-out counts n, whose frequencies are f. A
            chance p that is too small for the training shots to measure is raised to their resolution.
        expected_deviance, sigmas: its mean for a right model, from shot noise and the error of the fitted
            parameters; and by how many standard deviations it is above that.
        frequencies, parameters: for counts, how many of each are free.
        untested: why no test was possible, or None.
    """

    uses: int = 0
    p_value: float | None = None
    bits: float | None = None
    where: str | None = None
    matters: bool = False
    is_late: bool = False
    advice: str = ""
    deviance: float | None = None
    expected_deviance: float | None = None
    sigmas: float | None = None
    frequencies: int | None = None
    parameters: int | None = None
    untested: str | None = None

    @property
    def is_saturated(self) -> bool:
        """Whether the parameters outnumber the counted frequencies."""
        return (self.parameters or 0) > (self.frequencies or 0)

    def _about_deviance(self) -> list[str]:
        if self.deviance is None:
            return []
        sentences = [
            f"The held-out deviance is {self.deviance:,.0f}, where a right model would give "
            f"{self.expected_deviance:,.0f} ({self.sigmas:+.1f} standard deviations)."
        ]
        if self.is_saturated:
            sentences.append(
                f"The model's {self.parameters:,} parameters outnumber the {self.frequencies:,} frequencies."
            )
        return sentences

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.matters or self.bits is None:
            return ()
        sentences = [
            f"There is a misfit: the likelihood model falls short by roughly {_bits(self.bits)} bit per use, "
            f"or more. It shows most {self.where}.",
            *self._about_deviance(),
            self.advice,
            "That can make a bound loose but not false. What the model predicts is in doubt.",
        ]
        return (" ".join(filter(None, sentences)),)

    def summary(self) -> list[Block]:
        if self.untested:
            return [Remarks("Test of fit", [f"None was made: {self.untested}."])]
        if self.matters:
            verdict = "fails: see the warnings."
        elif self.bits is None:
            verdict = "passes."
        else:
            verdict = f"is measurably off, but only by roughly {_bits(self.bits)} bit per use."
        details = [] if self.matters else self._about_deviance()
        opening = f"On {self.uses:,} held-out uses, the likelihood model {verdict}"
        return [Remarks("Test of fit", [" ".join([opening, *details])])]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, keys: dict[str, Any]) -> Self:
        return cls(**{entry.name: keys[entry.name] for entry in fields(cls) if entry.name in keys})
