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
    from qsclearn.signalling.result import CapacityResult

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
_MOST_CELLS = 32  # of a source's table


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
    return "\n".join([*lines, *_remarks("Assumed", found.notes), *_remarks("Warnings", found.warnings)])


def simulated(uses: int, seed: int, out: str, warnings: Iterable[str]) -> str:
    return "\n".join([f"Wrote {uses:,} uses to {out}, with seed {seed}.", *_remarks("Warnings", warnings)])


def rounded(label: object) -> str:
    """An input's label, with a constellation's point cut to four digits."""
    return f"{label:.4g}" if isinstance(label, float | complex) else str(label)


def _source(found: "CapacityResult") -> list[str]:
    if found.table.size > _MOST_CELLS:
        return [
            f"The source's table has {len(found.table)} x {found.table.shape[1]} entries; --json gives it."
        ]

    def name(label: object) -> str:
        return "".join(letter if letter.isprintable() else "?" for letter in rounded(label))

    rows = [["last inputs" * bool(found.order), *map(name, found.channel.input_labels)]]
    for word, row in zip(found.contexts, found.table, strict=True):
        rows.append([" ".join(map(name, word)), *(f"{value:.4f}" for value in row)])
    if not found.order:
        rows = [list(column) for column in zip(*rows, strict=True)][1:]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["Probability of the next input", *("  " + "  ".join(map(str.rjust, row, widths)) for row in rows)]


def capacity(found: "CapacityResult", out: str | None, logs: str) -> str:
    head = f"Markov source of order {found.order}" if found.order else "Independent inputs"
    if found.ensemble is not None and found.povm is not None:
        head += f", with {len(found.ensemble)} states and {len(found.povm)} outcomes"
    head += f", on blocks of {found.block} uses" * (found.block > 1)
    lines = [head + ("" if found.mean_cost is None else f"; mean cost {found.mean_cost:.6g}"), ""]
    if len(found.orders) > 1:
        lines.append("Orders tried, by the optimiser's own score")
        for order, score, method in found.orders:
            lines.append(
                f"  {f'order {order}':<24}{score: .4f}  by {method}{'  chosen' * (order == found.order)}"
            )
        lines.append("")
    meaning = "the model's prediction" if found.predicted else "a lower bound on the capacity"
    lines += [
        *_source(found),
        "",
        f"{_UNITS}, on {found.length * found.block:,} freshly simulated uses",
        _row("Optimised rate", found.rate, meaning),
        _row("Uniform inputs", found.uniform_rate),
    ]
    if found.upper_bound is not None:
        whose = ", for the model" * found.predicted
        lines.append(f"  {'Upper bound':<24}{found.upper_bound:< 21.4f}Blahut-Arimoto{whose}")
    lines += [*_remarks("Notes", found.notes), *_remarks("Warnings", found.warnings), ""]
    if out is not None:
        lines.append(f"Saved {out}. For inputs to send: qsclearn inputs {out} --length N --out FILE")
    return "\n".join([*lines, f"Plots: {logs}/capacity.png    Curves: tensorboard --logdir {logs}"])
