"""The command line's arguments. Nothing heavy is imported before they are checked."""

import argparse
from collections.abc import Sequence
from dataclasses import fields

from qsclearn.fitting.settings import NOT_FOR_TRACKING, Settings
from qsclearn.version import __version__

READING = {
    "x": (
        "COL",
        "the input's column or variable, by name or number, or 'none'; repeat it for several streams",
    ),
    "y": ("COL", "the output's column or variable; repeat it for I and Q, or for several columns"),
    "sequence": ("COL", "the column that says which shot a row belongs to"),
    "count": ("COL", "the column that says how often a shot occurred"),
    "missing": ("WORD", "a word or number that stands for a missing output; may be repeated"),
    "text": ("COL", "a column whose cells are labels exactly as written; may be repeated"),
    "layout": (
        "HOW",
        "variables, such as I and Q or streams, in 'columns' or 'rows'; or a shot in each row ('shots') "
        "or column ('shot-columns')",
    ),
    "header": ("LINE", "the line of the column names, or 'none'"),
    "delimiter": ("CHAR", "a character, 'tab' or 'space'"),
    "decimal": ("CHAR", "'.' or ','"),
    "encoding": ("NAME", "of a text file, such as cp1252"),
    "sheet": ("NAME", "of a workbook, by name or number"),
    "dtype": ("TYPE", "of a binary file with no header, such as int8, '>i2', float32 or complex64"),
    "samples": ("K", "samples in a symbol, such as 4, 3.2 or 80/28; a drifting clock is followed"),
    "sync": ("", "find the sent pattern in a capture of another length, also if it loops or is inverted"),
    "bit_order": (
        "ORDER",
        "each string of bits is a shot: 'left-to-right', or Qiskit's 'right-to-left'",
    ),
}
_CHANNEL = "a model file, a YAML description, or an example's name such as gilbert-elliott"
_LAW = (
    "'uniform', 0.3,0.7, Markov rows '0.9,0.1;0.2,0.8', or a channel's file with a source "
    "(default: the model's own, else {})"
)
_START = "begin from this model's file, keep its kind, size and delay, and search only with --starts"
_LIST_FLAGS = ("--x-alphabet", "--y-alphabet", "--missing", "--forbid", "--cost")


def _record(command: argparse.ArgumentParser, *, optional: bool = False) -> None:
    command.add_argument(
        "record", metavar="RECORD", nargs="?" if optional else None, help="the recorded inputs and outputs"
    )
    command.add_argument(
        "outputs", metavar="OUTPUTS", nargs="?", help="a second file, if the outputs are kept apart"
    )
    group = command.add_argument_group("reading the record (inferred unless given)")
    for name, (metavar, text) in READING.items():
        if not metavar:
            group.add_argument(f"--{name}", action="store_true", default=None, help=text)
            continue
        action = "append" if name in ("x", "y", "missing", "text") else "store"
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text, action=action)


def _settings(command: argparse.ArgumentParser, names: Sequence[str] = ()) -> None:
    group = command.add_argument_group("settings")
    for entry in fields(Settings):
        if not names or entry.name in names:
            rule, default = entry.metadata, "auto" if entry.default is None else entry.default
            metavar = "|".join(rule["choices"]) or {int: "N", float: "X"}.get(rule["of"], "LIST")
            group.add_argument(
                f"--{entry.name.replace('_', '-')}",
                metavar=metavar,
                action="append" if rule["of"] is tuple else "store",
                help=f"{rule['help']} (default: {'none' if default == () else default})",
            )


def _folder(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="DIR", help="the run's folder (default: a new one under runs/)")
    command.add_argument("--resume", action="store_true", help="continue the interrupted run in that folder")
    command.add_argument("--overwrite", action="store_true", help="replace this record's run in that folder")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")


def _capacity(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("channel", metavar="CHANNEL", help=_CHANNEL)
    add(
        "--order",
        metavar="K|auto",
        default="auto",
        help="of the source (default: auto, raised while it pays)",
    )
    add(
        "--forbid", metavar="WORD", action="append", help="never send this, as in 11 or -1,1; may be repeated"
    )
    add("--cost", metavar="LIST", help="of each input or basis state, as in 0,1; or 'power'")
    add("--max-cost", type=float, metavar="X", help="the limit of the mean cost of a use")
    add("--block", type=int, default=1, metavar="K", help="entangle and measure so many uses (default: 1)")
    add("--input-law", metavar="LIST", help="hold the source of fixed states too: 'uniform' or 0.3,0.7")
    add("--length", type=int, metavar="N", help="uses in the final simulation (default: by its error)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add(
        "--out",
        metavar="FILE",
        help="an .npz file for the channel with its source, and the bound's certificate",
    )
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--logs", metavar="DIR", help="for the plots and TensorBoard (default: a new folder under runs/)")
    add("--quiet", action="store_true", help="show no progress bar")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The program's parser, and each command's."""
    top = argparse.ArgumentParser(
        prog="qsclearn",
        description="Learn a channel with memory from a record, and bound the bits per use it can carry.",
    )
    top.add_argument("--version", action="version", version=f"qsclearn {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str, usage: str = "") -> argparse.ArgumentParser:
        usage = f"qsclearn {name} {usage}{' ' * bool(usage)}[options]"
        command = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", usage=usage, allow_abbrev=False
        )
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        return command

    demo = add("demo", "simulate a one-qubit channel, fit it, and compare the bound with the true rate")
    _folder(demo)
    _settings(demo, ("seed", "constraint", "accelerator"))

    fit = add(
        "fit", "fit a model to a record and report a lower bound on the information rate", "RECORD [OUTPUTS]"
    )
    fit.add_argument(
        "--config",
        metavar="FILE",
        help="YAML with the record, reading options and settings; flags override it",
    )
    fit.add_argument("--start", metavar="MODEL", help=_START)
    _folder(fit)
    _settings(fit)
    _record(fit, optional=True)

    track = add(
        "track", "bound the rate in each block of a record, to show it against time", "RECORD [OUTPUTS]"
    )
    track.add_argument("--blocks", type=int, default=10, metavar="N", help="of equal length (default: 10)")
    track.add_argument(
        "--out", metavar="DIR", help="for the table, the plot and TensorBoard (default: under runs/)"
    )
    track.add_argument("--overwrite", action="store_true", help="replace an earlier track in that folder")
    track.add_argument("--quiet", action="store_true", help="show no progress bar")
    _settings(track, [name for name in Settings.names() if name not in NOT_FOR_TRACKING])
    _record(track)

    score = add("score", "score a model on another record", "MODEL RECORD [OUTPUTS]")
    decode = add(
        "decode",
        "compute the posterior of each input, given all the outputs",
        "MODEL RECORD [OUTPUTS] --out FILE",
    )
    for command, fallback in ((score, "estimated"), (decode, "uniform")):
        command.add_argument("model", metavar="MODEL", help=_CHANNEL)
        command.add_argument("--input-law", metavar="LIST", help=_LAW.format(fallback))
        _record(command)
    decode.add_argument(
        "--llr", action="store_true", help="write ln P(0)/P(1) for each bit, in place of the posteriors"
    )
    decode.add_argument(
        "--bit-labels", metavar="LIST", help="as in 00,01,11,10 (default: the fit's, else Gray's)"
    )
    score.add_argument("--baseline", metavar="MODEL", help="a second model, to be compared use by use")
    _settings(score, ("skip",))

    simulate = add(
        "simulate", "draw a record from a channel", "CHANNEL (--length N | --inputs FILE) --out FILE"
    )
    simulate.add_argument("--inputs", metavar="FILE", help="labels to send, all of them --shots times")
    simulate.add_argument("--x", metavar="COLUMN", help="their column in that file (default: inferred)")
    inputs = add("inputs", "draw inputs to send from a channel's source", "CHANNEL --length N --out FILE")
    for command in (simulate, inputs):
        command.add_argument(
            "--length", type=int, required=command is inputs, metavar="N", help="uses in each sequence"
        )
        command.add_argument(
            "--shots", type=int, default=1, metavar="N", help="the number of sequences (default: 1)"
        )
        command.add_argument("--seed", type=int, metavar="N", help="(default: a new one, which is printed)")
    rate = add(
        "rate", "estimate a known channel's information rate, and an auxiliary channel's bounds", "CHANNEL"
    )
    rate.add_argument(
        "--auxiliary", metavar="MODEL", help="a channel whose lower and upper bounds are wanted"
    )
    rate.add_argument(
        "--backward", metavar="MODEL", help="a channel from y to x, whose lower bound is wanted"
    )
    rate.add_argument(
        "--length", type=int, default=1_000_000, metavar="N", help="uses to simulate (default: 1000000)"
    )
    rate.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    for command in (simulate, inputs, rate):
        command.add_argument("channel", metavar="CHANNEL", help=_CHANNEL)
        command.add_argument("--input-law", metavar="LIST", help=_LAW.format("uniform"))
    for command in (decode, simulate, inputs):
        command.add_argument(
            "--out", metavar="FILE", required=True, help=".csv, .tsv (either may add .gz), .npz or .parquet"
        )
        command.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    _capacity(add("capacity", "optimise what is sent, and bound the capacity from both sides", "CHANNEL"))
    check = add("check", "run every kind of model on a device, and compare it with the CPU")
    check.add_argument(
        "--accelerator",
        choices=("auto", "cpu", "cuda"),
        default="auto",
        help="cpu runs the code for CUDA on the CPU (default: auto, which is cuda if there is a device)",
    )
    return top, commands.choices


def _joined(words: Sequence[str]) -> list[str]:
    """argparse would take the -1,1 of `--x-alphabet -1,1` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _LIST_FLAGS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parse(words: Sequence[str]) -> argparse.Namespace:
    top, commands = _parsers()
    joined = _joined(words)
    if not joined or joined[0] not in commands or "--" in joined:
        return top.parse_args(joined)
    # Only this lets a flag stand between two files. It takes neither subcommands nor "--".
    return commands[joined[0]].parse_intermixed_args(joined[1:], argparse.Namespace(command=joined[0]))
