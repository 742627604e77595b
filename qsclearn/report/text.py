"""Results as the terminal shows them."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qsclearn.fitting.result import FitResult
    from qsclearn.rates.decoding import Decoded
    from qsclearn.rates.estimates import Estimate
    from qsclearn.rates.known import Rates
    from qsclearn.rates.scoring import Score

RATES = {
    "rate": "Information rate",
    "lower_bound": "Lower bound",
    "upper_bound": "Upper bound",
    "difference": "Difference",
    "backward_bound": "Backward lower bound",
    "input_entropy": "Entropy rate of x",
    "output_entropy": "Entropy rate of y",
    "joint_entropy": "Entropy rate of (x, y)",
}
_UNITS = "Bits per channel use, +/- one standard error"


def _row(name: str, found: "Estimate | None", remark: str = "") -> str:
    figure = " none" if found is None else f"{found.value: .4f} +/- {found.stderr:.4f}"
    return f"  {name:<24}{figure:<21}{remark}".rstrip()


def _interval(found: "Estimate") -> str:
    return "95% interval {:.4f} to {:.4f}".format(*found.interval())


def _bound(found: "Estimate | None") -> str:
    return _row("Lower bound", found, "see the warnings" if found is None else _interval(found))


def _remarks(title: str, remarks: Iterable[str]) -> list[str]:
    # User labels and column names can hold anything, a terminal's control codes included.
    clean = ("".join(letter if letter.isprintable() else "?" for letter in remark) for remark in remarks)
    lines = [
        textwrap.fill(remark, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
        for remark in clean
    ]
    return ["", title, *lines] if lines else []


def _tried(result: "FitResult") -> list[str]:
    lines = []
    if result.delays:
        lines += ["", "Delays tried, by a quick fit's score on the validation part"]
        lines += [
            _row(f"delay {delay}", found, "chosen" * (delay == result.delay))
            for delay, found in result.delays.items()
        ]
    lines += ["", f"Models tried, by their {result.objective} score on the validation part"]
    for tried in result.candidates:
        remark = (
            f"{tried.parameters:>7,} parameters"
            + "  not converged" * (not tried.converged)
            + "  chosen" * tried.chosen
        )
        lines.append(_row(f"{tried.model}, size {tried.size}", tried.validation, remark))
    return lines


def _error_rates(symbols: float | None, bits: float | None) -> list[str]:
    rates = {"Symbol error rate": symbols, "Bit error rate": bits}
    lines = [f"  {name:<24} {value:.3g}" for name, value in rates.items() if value is not None]
    return ["", *lines] if lines else []


def decoded(found: "Decoded", uses: int, out: str) -> str:
    line = f"Decoded {uses:,} uses into {out}."
    if found.error_rate is not None:
        line += f" The error rate is {found.error_rate:.4g}."
    if found.bit_error_rate is not None and len(found.labels) > 2:
        line += f" The bit error rate is {found.bit_error_rate:.4g}."
    return "\n".join([line, *_remarks("Warnings", found.warnings)])


def fit(result: "FitResult") -> str:
    lines = [
        f"{result.model.capitalize()} model of size {result.size}, delay {result.delay}",
        f"Uses: {result.n_train:,} for training, {result.n_validation:,} for validation, "
        f"{result.n_test:,} for the test",
        *_remarks("Assumed", result.notes),
        *_tried(result),
        "",
        f"{_UNITS}, on the test part" + ", block by block" * (result.scoring == "rolling"),
        _bound(result.lower_bound),
        *([_row("  with no memory", result.memoryless_bound)] if result.lower_bound else []),
        *(
            [_row("  by a linear equaliser", result.linear_equaliser_bound)]
            if result.linear_equaliser_bound
            else []
        ),
        *([_row("  bit by bit (GMI)", result.gmi, f"NGMI {result.ngmi:.4f}")] if result.gmi else []),
        _row("Log-likelihood", result.log_likelihood),
        _row("  with no memory", result.memoryless_log_likelihood),
        *_error_rates(result.symbol_error_rate, result.bit_error_rate),
        *_remarks("Warnings", result.warnings),
        "",
        f"Report: {result.out}/report.html    Curves: tensorboard --logdir {result.out}",
    ]
    return "\n".join(lines)


def demo(result: "FitResult", rates: "Rates") -> str:
    assert rates.lower_bound is not None
    lines = [
        "Simulated 100,000 uses of the one-qubit quantum Gilbert-Elliott channel (alpha 0.3; its",
        "Hamiltonian is a fit to the paper's curves), and fitted a one-qubit model to the data alone.",
        "",
        f"{_UNITS}, on the record's test part",
        _bound(result.lower_bound),
        _row("Memoryless model", result.memoryless_bound),
        "",
        "On 4,000,000 fresh uses, which only a simulation can give",
        _row("True rate", rates.rate),
        _row(
            "Lower bound",
            rates.lower_bound,
            f"{rates.rate.value - rates.lower_bound.value:.5f} under the true rate",
        ),
        *_remarks("Warnings", result.warnings),
        "",
        f"Report: {result.out}/report.html    Curves: tensorboard --logdir {result.out}",
    ]
    return "\n".join(lines)


def score(found: "Score", notes: Iterable[str]) -> str:
    lines = [_UNITS, _bound(found.lower_bound), _row("Log-likelihood", found.log_likelihood)]
    if found.log_likelihood_gain is not None:
        lines += ["", "Gain over the baseline, paired use by use on held-out data"]
        for name, gain in (
            ("Lower bound", found.lower_bound_gain),
            ("Log-likelihood", found.log_likelihood_gain),
        ):
            lines += [_row(name, gain, _interval(gain))] if gain else []
    return "\n".join([*lines, *_remarks("Assumed", notes), *_remarks("Warnings", found.warnings)])


def rates(found: "Rates") -> str:
    lines = [
        _UNITS,
        *(
            _row(title, figure)
            for name, title in RATES.items()
            if (figure := getattr(found, name)) is not None
        ),
    ]
    if (memory := found.forgetting).indecomposable and len(memory.eigenvalues):
        lines += [
            "",
            f"The channel is indecomposable: its initial state fades as fast as {memory.upper:.4f}^n.",
        ]
    return "\n".join([*lines, *_remarks("Warnings", found.warnings)])
