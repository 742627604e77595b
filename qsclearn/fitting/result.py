"""What a fit gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qsclearn import __version__
from qsclearn.channels.base import Channel
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.figures import figures
from qsclearn.records.symbols import Symbols


class Curves(NamedTuple):
    """A candidate's training, in bits per use.

    `searches[objective]` has one curve of (evaluations, training) for each start. `stages` has, for each
    Lightning stage in turn, its name, its objective and a curve of (evaluations, training, validation).
    """

    searches: dict[str, list[list[list[float]]]]
    stages: list[tuple[str, str, list[list[float]]]]


@dataclass(frozen=True)
class Candidate:
    """A model that was tried. `validation` is its objective on the validation part: a score, not a bound."""

    model: str
    size: int
    parameters: int
    validation: Estimate
    converged: bool
    chosen: bool
    _curves: Curves = field(repr=False)


@dataclass(frozen=True)
class FitResult:
    """The figures are in bits per use, from the test part. Where `lower_bound` is None, `warnings` says why.

    `channel` is tuned for `objective` and gives the bound; `likelihood_channel` is the one that describes
    the data, and gives `log_likelihood`. `notes` says what was assumed. `delays` holds the validation
    score of each delay that was tried.
    """

    lower_bound: Estimate | None
    log_likelihood: Estimate
    memoryless_bound: Estimate | None
    memoryless_log_likelihood: Estimate
    model: str
    size: int
    delay: int
    objective: str
    converged: bool
    n_train: int
    n_validation: int
    n_test: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    channel: Channel = field(repr=False)
    likelihood_channel: Channel = field(repr=False)
    candidates: tuple[Candidate, ...] = field(repr=False)
    delays: dict[int, Estimate] = field(repr=False)
    out: Path | None
    _test: Symbols = field(repr=False)
    _names: tuple[str, str] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        plain = ("model", "size", "delay", "objective", "converged", "n_train", "n_validation", "n_test")
        estimates = ("lower_bound", "log_likelihood", "memoryless_bound", "memoryless_log_likelihood")
        return {
            **{key: value for name in estimates for key, value in figures(name, getattr(self, name)).items()},
            "lower_bound_interval": self.lower_bound and list(self.lower_bound.interval()),
            **{name: getattr(self, name) for name in plain},
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "candidates": [
                {key: getattr(tried, key) for key in ("model", "size", "parameters", "converged", "chosen")}
                | figures("validation", tried.validation)
                for tried in self.candidates
            ],
            "delays": [
                {"delay": delay, **figures("validation", found)} for delay, found in self.delays.items()
            ],
            "out": self.out and str(self.out),
            "version": __version__,
        }
