"""The two figures of experiments/paper.py."""

import pandas as pd
from matplotlib.figure import Figure

from experiments.tables import IMAGES
from qsclearn.io.files import atomic

OURS = "#0072b2"
CURVES = {
    "em_2_states": ("Paper: EM, 2 states", "#bbbbbb", "v"),
    "em_4_states": ("Paper: EM, 4 states", "#888888", "^"),
    "gradient_1_qubit": ("Paper: gradient, 1 qubit", "#e69f00", "s"),
    "gradient_2_qubits": ("Paper: gradient, 2 qubits", "#d55e00", "D"),
}


def save(figure: Figure, name: str) -> None:
    with atomic(IMAGES / name) as stream:
        figure.savefig(stream, format="png", dpi=110)


def panels(ours: pd.DataFrame, paper: pd.DataFrame) -> None:
    """Each panel's rate and bounds, above their gaps. Every gap is to the rate of the same authors."""
    figure = Figure(figsize=(11, 10), layout="constrained")
    grid = figure.subplots(4, 2, sharex=False, height_ratios=[2, 1.2, 2, 1.2])
    for index, panel in enumerate("abcd"):
        top, bottom = grid[2 * (index // 2) :, index % 2][:2]
        axis, mine = "p_bad" if panel in "ab" else "alpha", ours[ours.panel == panel]
        theirs = paper[paper.panel == panel].pivot(index=axis, columns="curve", values="bits_per_use")
        top.plot(mine[axis], mine.rate, color="black", lw=1, label="True rate, ours")
        top.plot(theirs.rate, "+", color="black", ms=9, label="True rate, paper")
        for curve, (label, color, marker) in CURVES.items():
            if curve in theirs:
                top.plot(theirs[curve], marker, color=color, ms=3.5, label=label)
                gaps = theirs.rate - theirs[curve]
                bottom.plot(gaps[gaps > 0], marker, color=color, ms=3.5)
        top.plot(mine[axis], mine.lower_bound, "o", color=OURS, ms=4.5, label="qsclearn")
        bottom.plot(mine[axis], mine.gap, "o-", color=OURS, ms=4.5, lw=1)
        bottom.axhline(0.001, color="black", lw=0.6, ls=":")
        memory = "one qubit" if mine.qubits.iloc[0] == 1 else "two qubits"
        top.set(
            title=f"({panel}) {memory}, {'alpha = 1' if axis == 'p_bad' else 'p_bad = 0.95'}",
            ylabel="bits per use",
        )
        bottom.set(yscale="log", ylim=(1e-5, 0.5), xlabel=axis, ylabel="gap to the rate")
        top.sharex(bottom)
        top.tick_params(labelbottom=False)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    save(figure, "panels.png")


def convergence(table: pd.DataFrame, rate: float) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    ax = figure.subplots()
    ax.axhline(rate, color="black", lw=1, label="True rate")
    colors = iter(color for _, color, _ in CURVES.values())
    for (method, kind, size), rows in table.groupby(["method", "kind", "size"], sort=False):
        memory = f"{size} states" if kind == "classical" else "1 qubit" if size == 2 else "2 qubits"
        if method == "default":
            label = f"qsclearn, {memory}: whole fits\nwith 2, 8, 24 and default starts"
            ax.plot(rows.seconds, rows.lower_bound, "o", color=OURS, label=label)
        else:
            name = "EM" if method == "em" else "Projected gradient"
            ax.plot(rows.seconds, rows.lower_bound, color=next(colors), label=f"{name}, {memory}")
    ax.set(xscale="log", xlabel="seconds", ylabel="lower bound on fresh data, bits per use")
    figure.legend(loc="outside right upper", frameon=False)
    save(figure, "convergence.png")
