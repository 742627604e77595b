"""What a fit gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qsclearn.channels.base import Channel
from qsclearn.channels.hidden_states import HiddenStates
from qsclearn.fitting.findings import Finding
from qsclearn.pickles import Upgradable
from qsclearn.rates.bounds import warnings_of
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.figures import figures, stream_figures
from qsclearn.rates.memory_size import MemorySize
from qsclearn.rates.misfit import Misfit
from qsclearn.rates.parameters import Parameter, Parametric
from qsclearn.records.clock import Clock
from qsclearn.records.symbols import Symbols
from qsclearn.summaries import UNITS, Block, Remarks, Row, Summarised, Table, bound_row, row, stream_rows
from qsclearn.version import __version__

# The fields that result.json holds under their own names: with a standard error, and as they are.
ESTIMATES = (
    "lower_bound",
    "log_likelihood",
    "memoryless_bound",
    "memoryless_log_likelihood",
    "linear_equaliser_bound",
    "gmi",
)
PLAIN = (
    "model",
    "size",
    "delay",
    "objective",
    "converged",
    "n_train",
    "n_validation",
    "n_test",
    "symbol_error_rate",
    "bit_error_rate",
    "ngmi",
    "pilot_spacing",
    "scoring",
)
FINDINGS: dict[str, type[Finding]] = {
    "clock": Clock,
    "parametric": Parametric,
    "hidden_states": HiddenStates,
    "misfit": Misfit,
    "memory_size": MemorySize,
}


class Curves(NamedTuple):
    """A candidate's training, in bits per use.

    `searches[objective]` has one curve of (evaluations, training) for each start. `stages` has, for each
    later stage in turn, its name, its objective and a curve of (evaluations, training, validation).
    """

    searches: dict[str, list[list[list[float]]]]
    stages: list[tuple[str, str, list[list[float]]]]


@dataclass(frozen=True)
class Candidate(Upgradable):
    """A model that was tried. `validation` is its objective on the validation part: a score, not a bound."""

    model: str
    size: int
    parameters: int
    validation: Estimate
    converged: bool
    chosen: bool
    curves: Curves = field(repr=False)

    def row(self) -> Row:
        marks = ["not converged"] * (not self.converged) + ["chosen"] * self.chosen
        remark = "  ".join([f"{self.parameters:>7,} parameters", *marks])
        return row(f"{self.model}, size {self.size}", self.validation, remark)


@dataclass(frozen=True)
class FitResult(Upgradable, Summarised):
    """What `fit` found. Figures are in bits per use, from the test part.

    Attributes:
        lower_bound: (log2 A(y | x) - log2 (QA)(y)) / n for A = `channel`, or None.
        streams: the bound of each stream, if there are several. `lower_bound` is their sum.
        log_likelihood: log2 A(y | x) / n for A = `likelihood_channel`. None if only an equaliser was fitted.
        memoryless_bound, memoryless_log_likelihood: the same for a model with no memory.
        model, size, delay: what was chosen.
        objective: what `channel` was tuned and chosen for.
        converged: false if its training ran out of steps.
        n_train, n_validation, n_test: the uses in each part.
        refusal: why there is no bound, or None.
        cautions: what else a reader must know. `warnings` lists both.
        notes: what was assumed.
        channel: the model for bounds and decoding.
        likelihood_channel: the model that describes the data. It may be of another kind, size or delay.
        candidates: every model that was tried.
        delays: the validation score of each delay that was tried.
        out: the run's folder, or None.
        linear_equaliser_bound: for analogue outputs, the bound of a linear filter with a Gaussian metric.
        symbol_error_rate, bit_error_rate, gmi, ngmi: for analogue outputs, what a BCJR receiver with
            `channel` achieves. The last three need a labelling of the inputs by bits.
        pilot_spacing: if that receiver was told one input in so many, to resolve the carrier's phase.
        scoring: "held-out" or "rolling". With the latter, the figures are those of earlier versions of the
            two channels, each on a block that it had not seen, and the test part is all these blocks.
        parametric: for a `ParametricChannel`, its `parameters`, their `correlations`, the `unfixed`
            combinations and the `free_gain`.
        misfit: the test of `likelihood_channel` on held-out uses.
        memory_size: the evidence for `least_states` and `least_dimension`.
        clock: for a capture that was resampled, its sampling clock's `ppm` and `wander`.
        hidden_states: those of a link's noise and gain in `likelihood_channel`, or else in `channel`.
    """

    lower_bound: Estimate | None
    log_likelihood: Estimate | None
    memoryless_bound: Estimate | None
    memoryless_log_likelihood: Estimate | None
    model: str
    size: int
    delay: int
    objective: str
    converged: bool
    n_train: int
    n_validation: int
    n_test: int
    refusal: str | None
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    channel: Channel = field(repr=False)
    likelihood_channel: Channel = field(repr=False)
    candidates: tuple[Candidate, ...] = field(repr=False)
    delays: dict[int, Estimate] = field(repr=False)
    out: Path | None
    test_part: Symbols = field(repr=False)
    linear_equaliser_bound: Estimate | None = None
    symbol_error_rate: float | None = None
    bit_error_rate: float | None = None
    gmi: Estimate | None = None
    ngmi: float | None = None
    scoring: str = "held-out"
    subtracted: float = field(default=0.0, repr=False)  # from the mean of the bound's terms
    shifted_test_part: Symbols | None = field(default=None, repr=False)  # if the two channels' delays differ
    parametric: Parametric | None = field(default=None, repr=False)
    misfit: Misfit | None = field(default=None, repr=False)
    memory_size: MemorySize | None = field(default=None, repr=False)
    clock: Clock | None = field(default=None, repr=False)
    hidden_states: HiddenStates | None = field(default=None, repr=False)
    pilot_spacing: int | None = None
    streams: tuple[Estimate, ...] = ()

    @property
    def findings(self) -> dict[str, Finding]:
        return {name: getattr(self, name) for name in FINDINGS if getattr(self, name) is not None}

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those of a `ParametricChannel` by name, each with a `value` and `stderr` from the whole record."""
        return {} if self.parametric is None else self.parametric.parameters

    @property
    def least_states(self) -> int | None:
        """How many classical states the record proves that the memory needs; None if it can't say."""
        return None if self.memory_size is None else self.memory_size.least_states

    @property
    def least_dimension(self) -> int | None:
        """The same for the dimension of a quantum memory."""
        return None if self.memory_size is None else self.memory_size.least_dimension

    @property
    def described_part(self) -> Symbols:
        """The test part as `likelihood_channel` reads it, for the plots."""
        return self.test_part if self.shifted_test_part is None else self.shifted_test_part

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reason why there is no bound, if so, and then the cautions."""
        return warnings_of(self.refusal, self.cautions)

    @property
    def places(self) -> str:
        """Where the report and the curves are; empty if nothing was written."""
        if self.out is None:
            return ""
        return f"Report: {self.out}/report.html    Curves: tensorboard --logdir {self.out}"

    def _figures(self) -> list[Row]:
        rows = [bound_row(self.lower_bound), *stream_rows(self.streams)]
        if self.lower_bound and self.log_likelihood:
            rows.append(row("  with no memory", self.memoryless_bound))
        if self.linear_equaliser_bound:
            rows.append(row("  by a linear equaliser", self.linear_equaliser_bound))
        if self.gmi:
            pilots = f", with 1 pilot in {self.pilot_spacing}" if self.pilot_spacing else ""
            rows.append(row("  bit by bit (GMI)", self.gmi, f"NGMI {self.ngmi:.4f}{pilots}"))
        if self.log_likelihood is None:
            return rows
        rows.append(row("Log-likelihood", self.log_likelihood))
        return [*rows, row("  with no memory", self.memoryless_log_likelihood)]

    def summary(self) -> list[Block]:
        delays = [
            row(f"delay {delay}", found, "chosen" * (delay == self.delay))
            for delay, found in self.delays.items()
        ]
        errors = {"Symbol error rate": self.symbol_error_rate, "Bit error rate": self.bit_error_rate}
        return [
            f"{self.model.capitalize()} model of size {self.size}, delay {self.delay}\n"
            f"Uses: {self.n_train:,} for training, {self.n_validation:,} for validation, "
            f"{self.n_test:,} for the test",
            Remarks("Assumed", self.notes),
            Table("Delays tried, by a quick fit's score on the validation part", delays),
            Table(
                f"Models tried, by their {self.objective} score on the validation part",
                [tried.row() for tried in self.candidates],
            ),
            Table(
                f"{UNITS}, on the test part" + ", block by block" * (self.scoring == "rolling"),
                self._figures(),
            ),
            Table("", [Row(name, f" {rate:.3g}") for name, rate in errors.items() if rate is not None]),
            *(block for finding in self.findings.values() for block in finding.summary()),
            Remarks("Warnings", self.warnings),
            self.places,
        ]

    def by_tags(self) -> dict[str, float]:
        """The figures for a logger. HParams sorts them by name, which puts the main ones first."""
        models = "lower_bound", "lower_bound_stderr", "log_likelihood", "memoryless_bound"
        receivers = "linear_equaliser_bound", "gmi", "ngmi", "symbol_error_rate", "bit_error_rate"
        tags = {name: f"test/{name}" for name in (*models, "memoryless_log_likelihood")}
        tags |= {name: f"test/receiver_{name}" for name in receivers}
        keys = self.to_dict()
        return {tag: keys[key] for key, tag in tags.items() if keys[key] is not None}

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        return {
            **{key: value for name in ESTIMATES for key, value in figures(name, getattr(self, name)).items()},
            "lower_bound_interval": self.lower_bound and list(self.lower_bound.interval()),
            **stream_figures(self.streams),
            **{name: getattr(self, name) for name in PLAIN},
            "parameters": {name: figure.to_dict() for name, figure in self.parameters.items()},
            "least_states": self.least_states,
            "least_dimension": self.least_dimension,
            **dict.fromkeys(FINDINGS),
            **{name: finding.to_dict() for name, finding in self.findings.items()},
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
