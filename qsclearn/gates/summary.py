"""A fit of gate strings in words and tables, for the terminal and for the page."""

from typing import Any

from qsclearn.summaries import Block, Remarks

Table = tuple[list[str], list[list[str]]]  # the header, and the rows
TRIED = "Sizes tried, by their deviance per circuit"
GATES = "The gates of the best one-qubit model (rough: no errors are known)"


def headline(result: Any) -> str:
    return f"Gate set with a quantum memory of dimension {result.size}"


def circuits(result: Any) -> str:
    lengths = result.circuits.lengths
    return (
        f"{len(lengths):,} circuits of up to {lengths.max():,} gates, "
        f"of which {result.n_held_out:,} were held out until the size was chosen"
    )


def deviance(result: Any) -> str:
    return (
        f"Deviance of all circuits: {result.deviance:,.0f}, where shot noise would give "
        f"{result.expected_deviance:,.0f} ({result.judged.sigmas:+.1f} standard deviations)"
    )


def sizes(result: Any) -> Table:
    rows = [
        [
            str(tried.size),
            f"{tried.parameters:,}",
            f"{tried.training:.3f}",
            "none" if tried.held_out is None else f"{tried.held_out:.3f}",
            "chosen" * tried.chosen,
        ]
        for tried in result.candidates
    ]
    return ["Dimension", "Parameters", "Training", "Held out", ""], rows


def gates(result: Any) -> Table:
    rows = [[name, f"{turn.degrees:.2f}", f"{turn.shrinkage:.1e}"] for name, turn in result.rotations.items()]
    return ["Gate", "Turn, degrees", "Shrinkage"], rows


def _columns(title: str, table: Table) -> str:
    header, rows = table
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  " + "   ".join(map(str.rjust, row, widths)).rstrip() for row in (header, *rows))
    return "\n".join([title, *lines]) if rows else ""


def blocks(result: Any) -> list[Block]:
    """Of a `GateFit`, as for the functions above."""
    places = f"Report: {result.out}/report.html    Curves: tensorboard --logdir {result.out}"
    return [
        f"{headline(result)}\n{circuits(result)}",
        _columns(TRIED, sizes(result)),
        _columns(GATES, gates(result)),
        deviance(result),
        Remarks("Notes", result.notes),
        Remarks("Warnings", result.warnings),
        places if result.out else "",
    ]
