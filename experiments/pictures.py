"""Redraws the manual's pictures from the pages' own code: python -m experiments.pictures [PAGE ...]

Each page runs in an empty folder, and its picture shows the fits that it made there. experiments.paper draws
those of docs/results.md.
"""

import json
import shutil
import sys
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import qsclearn
from experiments import pages
from experiments.tables import IMAGES
from qsclearn import plots
from qsclearn.rates.estimates import Estimate
from qsclearn.report.canvas import BLUE, GREY, INK, ORANGE, legend

STYLE = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 11}
FRESH = 500_000  # simulated uses, on which a model's bound is compared with the true rate


def panels(*titles: str, widths=None):
    figure = Figure(figsize=(10.5, 3.3), layout="constrained")
    parts = figure.subfigures(1, len(titles), width_ratios=widths, wspace=0.04)
    for part, title in zip(parts, titles, strict=True):
        part.suptitle(title, fontsize="medium", fontweight="bold")
    return figure, [part.subplots() for part in parts]


def draw_bounds(ax, rows: dict[str, tuple[Estimate, Estimate]]) -> None:
    """For each name, a bound with its standard error, and the true rate."""
    for place, (bound, truth) in enumerate(rows.values()):
        ax.errorbar(bound.value, place, xerr=bound.stderr, fmt="o", color=BLUE, label="lower bound")
        ax.vlines(truth.value, place - 0.5, place + 0.5, color=ORANGE, label="true rate")
    ax.set_yticks(range(len(rows)), list(rows))
    ax.set(xlabel="bits per use", ylim=(len(rows) - 0.5, -0.5))
    ax.locator_params("x", nbins=4)
    ax.grid(axis="y", linewidth=0.4)
    legend(ax)


def on_fresh_uses(truth, models) -> dict[str, tuple[Estimate, Estimate]]:
    rates = {name: qsclearn.rate(truth, auxiliary=model, length=FRESH) for name, model in models.items()}
    return {name: (found.lower_bound, found.rate) for name, found in rates.items()}


def readme(variables, out: Path) -> None:
    record, model = qsclearn.read_record("run.csv"), qsclearn.load("runs/run/model.npz")
    plain = qsclearn.fit(record, model="classical", size=1, progress=False).channel
    titles = "The errors come in bursts", "The fit finds two states", f"On {FRESH:,} new uses"
    figure, (left, middle, right) = panels(*titles, widths=(1, 0.95, 1.05))
    rows, columns = np.nonzero((record.x != record.y)[:4000].reshape(-1, 100))
    left.scatter(columns, 100 * rows, s=7, c=INK, marker="s", linewidths=0, label="a wrong bit")
    left.set(xlabel="use within the row", ylabel="first use of the row", ylim=(4000, -100))
    legend(left)
    plots.state_diagram(qsclearn.load("runs/run/likelihood.npz"), middle)
    truth = qsclearn.example("gilbert-elliott")
    draw_bounds(right, on_fresh_uses(truth, {"no\nmemory": plain, "two\nstates": model}))
    figure.savefig(out / "bursts.png")


def qubit(variables, out: Path) -> None:
    record, result = variables["record"], variables["qubit"]
    titles = "The readout", "Errors come in runs", f"On {FRESH:,} new uses"
    figure, (left, middle, right) = panels(*titles, widths=(0.8, 1.15, 1.05))
    for number in [*plots.readout(result, left).texts]:  # of the outcomes, which the page doesn't mention
        number.remove()
    signed = ((2 * record.x - 1) * record.y.real)[:100]
    for name, colour, chosen in ("right", GREY, signed > 0), ("wrong", ORANGE, signed <= 0):
        middle.bar(np.flatnonzero(chosen), signed[chosen], 0.9, color=colour, label=name)
    middle.set(xlabel="use", ylabel="I, times the sign of the input")
    legend(middle)
    models = {f"{size} states": other.channel for size, other in variables["classical"].items()}
    draw_bounds(right, on_fresh_uses(variables["device"], models | {"one qubit": result.channel}))
    figure.savefig(out / "qubit.png")


def pam4(variables, out: Path) -> None:
    figure, (left, right) = panels("The capture", "The learned response to one symbol", widths=(1.5, 1))
    left.plot(np.fromfile("scope.bin", np.int8, 200), ".-", color=INK, linewidth=0.6, markersize=4)
    left.set(xlabel="sample", ylabel="value of the byte")
    plots.impulse_response(qsclearn.load("link/likelihood.npz"), right)
    right.get_legend().remove()
    figure.savefig(out / "pam4-capture.png")

    source, first = qsclearn.load("best.npz").source, json.loads(Path("link/result.json").read_text())
    record = qsclearn.read_record("shaped.csv", "second.bin", dtype="int8", samples=4, sync=True)
    second = qsclearn.score(qsclearn.load("link/model.npz"), record, input_law=source).lower_bound
    keys = {
        "no memory": "memoryless_bound",
        "linear equaliser": "linear_equaliser_bound",
        "trellis": "lower_bound",
    }
    rows = {
        name: (Estimate(first[key], first[f"{key}_stderr"]), variables["uniform"])
        for name, key in keys.items()
    }
    figure, (left, right) = panels("What to send", "What each receiver gets", widths=(1, 1.8))
    left.bar(["-3", "-1", "1", "3"], source.frequencies(), 0.6, color=BLUE, label="optimised")
    left.axhline(0.25, color=GREY, linestyle="--", label="uniform")
    left.set(xlabel="level", ylabel="probability")
    legend(left)
    draw_bounds(right, rows | {"trellis, with the\noptimised inputs": (second, variables["optimised"])})
    figure.savefig(out / "pam4-rates.png")


def layer(variables, out: Path) -> None:
    titles = "Hamming (8, 4)", "The learned code", "On the true channel"
    figure, (left, middle, right) = panels(*titles, widths=(1, 1, 2.2))
    codes, block_errors = variables["codes"], variables["block_errors"]
    for ax, code in (left, variables["hamming"]), (middle, codes[-1]):
        ax.pcolormesh(np.arange(1, 9), np.arange(16), code, cmap="Blues", vmin=-0.1, vmax=1.2, edgecolors="w")
        ax.set(xlabel="use (dark is 1)", ylabel="message", xticks=range(1, 9), yticks=range(0, 16, 5))
        ax.invert_yaxis()
    steps = np.linspace(0, len(codes) - 1, 1 + FRESH // 5000).astype(int)
    right.plot(steps, [block_errors(codes[step]) for step in steps], color=BLUE, label="learned")
    right.axhline(block_errors(variables["hamming"]), color=ORANGE, label="Hamming (8, 4)")
    right.set(xlabel="training step", ylabel="share of blocks that are wrong")
    legend(right)
    figure.savefig(out / "layer.png")


def copies(*files: str) -> Callable[..., None]:
    """For a page whose own code draws."""

    def copy(variables, out: Path) -> None:
        for file in files:
            shutil.copy(file, out)

    return copy


PICTURES = {
    "README.md": readme,
    "docs/example-qubit.md": qubit,
    "docs/example-pam4.md": pam4,
    "docs/layer.md": layer,
    "docs/capacity.md": copies("runs/capacity-ising/capacity.png"),
    "docs/series.md": copies("track.png"),
    "docs/report.md": copies("link.png", "factor-graph.png"),
}


def main(names: list[str]) -> None:
    for name in names or PICTURES:
        with TemporaryDirectory() as folder, chdir(folder):
            variables, outputs = pages.run(pages.ROOT / name)
            with matplotlib.style.context(STYLE | {"savefig.dpi": 130}):
                PICTURES[name](variables, IMAGES)
        print(f"Drew {name}.", *(printed for _, printed in outputs), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
