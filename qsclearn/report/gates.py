"""A fit of gate strings, as a page and as the terminal shows it."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from qsclearn.gates import summary
from qsclearn.gates.result import GateFit
from qsclearn.gates.summary import Table
from qsclearn.report import page
from qsclearn.report.canvas import BLUE, GREY, LITERAL, ORANGE, Panel, label, legend
from qsclearn.report.page import _list, _table, _text

_WORST = 5  # circuits that are listed
_LETTERS = 48  # of a string


def _worst(result: GateFit) -> Table:
    circuits, rows = result.circuits, []
    for row in np.argsort(-result.judged.each)[:_WORST]:
        string, shots = circuits.strings[row], circuits.shots[row]
        seen, expected = circuits.counts[row], shots * result.probabilities[row]
        rows.append(
            [
                string if len(string) <= _LETTERS else f"{string[: _LETTERS - 1]}…",
                ", ".join(f"{count:.0f}" for count in seen),
                ", ".join(f"{count:.1f}" for count in expected),
                f"{result.judged.each[row]:.1f}",
            ]
        )
    return ["Circuit", f"Counts of {', '.join(circuits.outcomes)}", "Expected", "Deviance"], rows


def _frequencies(result: GateFit, ax: Axes) -> None:
    circuits = result.circuits
    shown = 1 if len(circuits.outcomes) == 2 else len(circuits.outcomes)
    chances, frequencies = result.probabilities[:, :shown], circuits.frequencies[:, :shown]
    ax.scatter(chances, frequencies, s=6, color=BLUE, alpha=0.4, linewidths=0, rasterized=True)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    outcome = f"outcome {label(ax, circuits.outcomes[0])}" if shown == 1 else "each outcome"
    ax.set_xlabel(f"predicted chance of {outcome}", **LITERAL)
    ax.set_ylabel("measured frequency")


def _by_length(result: GateFit, ax: Axes) -> None:
    lengths, judged = result.circuits.lengths, result.judged
    bands = np.unique(np.frexp(lengths)[1], return_inverse=True)[1]
    middle, found, noise = (
        np.bincount(bands, values) / np.bincount(bands) for values in (lengths, judged.each, judged.noise)
    )
    ax.scatter(lengths, judged.each, s=5, color=GREY, alpha=0.4, linewidths=0, rasterized=True)
    ax.plot(middle, found, "o-", color=BLUE, markersize=4, label="mean")
    ax.plot(middle, noise, "--", color=ORANGE, label="shot noise")
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set_yscale("symlog", linthresh=2)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter("{x:,g}")
    ax.set(xlabel="gates in the string", ylabel="deviance of a circuit", xlim=(-0.3, None), ylim=(0, None))
    legend(ax)


def _html(title: str, remark: str, table: Table) -> list[str]:
    header, rows = table
    marked = [(row, row[-1] == "chosen") for row in rows]
    return [_text("h2", title), _text("p", remark, "aside"), _table(header, marked)] if rows else []


def write_report(result: GateFit, path: Path, title: str) -> None:
    sentences = filter(None, (f"{summary.deviance(result)}.", result.finding))
    verdict = _text("p", summary.headline(result), "headline") + "".join(
        _text("p", each) for each in sentences
    )
    panels = [
        Panel(
            "Predicted and measured",
            partial(_frequencies, result),
            "Each point is a circuit. Shot noise scatters them about the line, most near one half.",
        ),
        Panel(
            "Deviance by length",
            partial(_by_length, result),
            "A mean that rises above shot noise in the long strings points to drift, leakage or memory.",
        ),
    ]
    parts = [
        f'<div class="verdict{" doubtful" * bool(result.warnings)}">{verdict}</div>',
        *_list("Warnings", result.warnings, "warnings"),
        *_html(
            summary.TRIED,
            f"The file has {summary.circuits(result)}. The chosen size was then fitted on all of them, "
            "and saved as model.npz. Parameters are counted without those of the gauge.",
            summary.sizes(result),
        ),
        *_html(
            summary.GATES,
            "These come from each gate's eigenvalues, so no gauge changes them. The shrinkage is the share "
            "by which a gate shortens the Bloch vector, averaged over its three axes.",
            summary.gates(result),
        ),
        *_html(
            "The circuits that fit worst",
            f"Among {len(result.circuits):,} circuits, shot noise alone takes some far above the mean.",
            _worst(result),
        ),
        *_list("Notes", [note for note in result.notes if note != result.finding], "notes"),
    ]
    section = "The fit", "These show all circuits, under the saved model.", panels
    page.write_page(path, title, [*parts, section])
