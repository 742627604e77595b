"""report.html: the result in plain words, then the plots. One file, with no scripts and no links."""

import base64
import html
import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from qsclearn.channels import registry
from qsclearn.fitting.result import FitResult
from qsclearn.io.files import write_text
from qsclearn.rates.estimates import Estimate
from qsclearn.report import digits
from qsclearn.report.canvas import (
    ON_PAGE,
    REASONS,
    Panel,
    Section,
    Sheet,
    is_analogue,
    simulating_once,
    visible,
)
from qsclearn.report.panels import sections
from qsclearn.report.search import SCORES
from qsclearn.summaries import Block, Remarks
from qsclearn.version import __version__

_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text: smaller, quicker, and in any script
    "svg.hashsalt": "qsclearn",  # the same result gives the same bytes
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}
_QUBITS = {2: " (one qubit)", 4: " (two qubits)", 8: " (three qubits)", 16: " (four qubits)"}
_NARROW = 3  # columns of a table that fits beside a plot
_SCATTER_DPI = 115  # sharp at the page's width, and at most about 300 kB for a dense scatter
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""


def _text(tag: str, text: str, style: str = "") -> str:
    """Every word of the page goes through here, so none can become markup."""
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{html.escape(visible(text))}</{tag}>"


def _list(title: str, items: Sequence[str], style: str) -> list[str]:
    entries = "".join(_text("li", item) for item in items)
    return [_text("h2", title), f'<ul class="{style}">{entries}</ul>'] if items else []


def _table(header: Sequence[str], rows: Iterable[tuple[Sequence[str], bool]], style: str = "") -> str:
    """Each row comes with whether it is the chosen one."""
    lines = ["<tr>" + "".join(_text("th", cell) for cell in header) + "</tr>"] if header else []
    for cells, chosen in rows:
        lines.append("<tr>" + "".join(_text("td", cell, "chosen" * chosen) for cell in cells) + "</tr>")
    return f'<div class="{f"table {style}".strip()}"><table>{"".join(lines)}</table></div>'


def _block(block: Block) -> list[str]:
    """A part of a finding's summary. A text of several lines may be aligned, and stays as it is."""
    if isinstance(block, str):
        lines = [html.escape(visible(line)) for line in block.replace("+/-", "±").splitlines()]
        tag = "pre" if any("  " in line for line in lines) else "p"
        return [f"<{tag}>" + "\n".join(lines) + f"</{tag}>"] if lines else []
    if isinstance(block, Remarks):
        return _list(block.title, block.items, "notes")
    rows = [([cell.strip().replace("+/-", "±") for cell in row], False) for row in block.rows]
    title = [_text("h2", block.title.replace("+/-", "±"))] if block.title else []
    return [*title, _table((), rows, "findings")] if rows else []


def _figure(found: Estimate | None) -> str:
    if found is None:
        return "none"
    error = f" ± {found.stderr:.{found.digits}f}" if math.isfinite(found.stderr) else ""
    return f"{found.value:.{found.digits}f}{error}"


def _memory(result: FitResult) -> str:
    """The chosen model's kind and size, in words."""
    family = result.channel.family
    if family.is_metric:
        return family.wording
    if family.title is None or result.size == 1:
        return f"one with {family.describe(result.size)}"
    qubits = _QUBITS.get(result.size, "") if family.power == 2 else ""
    return family.title.format(f"{result.size:,}") + qubits


def _without_inputs(result: FitResult) -> list[str]:
    """There is no rate to bound, so the model is the result."""
    likelihood = (
        f"On {result.n_test:,} held-out uses, its log-likelihood is {_figure(result.log_likelihood)} bit per "
        f"use. A model with no memory gives {_figure(result.memoryless_log_likelihood)}."
    )
    headline = _text("p", f"The model is {_memory(result)}", "headline")
    return [headline, _text("p", likelihood), _text("p", result.refusal or "")]


def _verdict(result: FitResult) -> list[str]:
    if (bound := result.lower_bound) is None:
        return [_text("p", "No bound on the information rate", "headline"), _text("p", result.refusal or "")]
    value, low, high = (f"{each:.{bound.digits}f}" for each in (bound.value, *bound.interval()))
    scorer = "the model that scored them" if result.scoring == "rolling" else "the model"
    sentences = [
        f"Its 95% interval is {low} to {high}. It was evaluated once, on {result.n_test:,} uses that played "
        f"no part in fitting or choosing {scorer}. The true rate may be higher."
    ]
    if result.streams:
        sentences.append(f"It is the sum over the streams: {' and '.join(map(_figure, result.streams))}.")
    if result.channel.feeds_back:
        sentences.append("It is the rate of a receiver with decision feedback.")
    if (plain := result.memoryless_bound) is not None:
        sentences.append(f"A model with no memory gives {plain.value:.4f}.")
    if (linear := result.linear_equaliser_bound) is not None:
        sentences[-1] += f" A linear equaliser gives {linear.value:.4f}."
    headline = f"Lower bound on the information rate: {value} bit per use"
    return [_text("p", headline, "headline"), *(_text("p", sentence) for sentence in sentences)]


def _error_rate(rate: float | None) -> str | None:
    return None if rate is None else f"{rate:.3g}" if rate else "no errors"


def _receivers(result: FitResult) -> list[str]:
    """What is quoted beside the bound for analogue outputs."""
    plain, linear, gmi = (
        found and _figure(found)
        for found in (result.memoryless_bound, result.linear_equaliser_bound, result.gmi)
    )
    figures = [
        ("With no memory", plain, "The bound for a receiver that reads each use alone, with no filter."),
        (
            "Linear equaliser",
            linear,
            "The bound for a receiver that filters the samples, follows the carrier if it moves, and then "
            "reads each use alone.",
        ),
        (
            "Symbol error rate",
            _error_rate(result.symbol_error_rate),
            "How often the likeliest input, given the model and all the outputs, was not the one sent. "
            "No code is assumed.",
        ),
        ("Bit error rate", _error_rate(result.bit_error_rate), "The same for each bit of the input's label."),
        (
            "GMI",
            gmi,
            "Generalised mutual information: the bits per use that a binary code can carry, if its decoder "
            "is given each bit's probability separately.",
        ),
        (
            "NGMI",
            None if result.ngmi is None else f"{result.ngmi:.4f}",
            "The normalised GMI: the highest rate that this code can have.",
        ),
    ]
    rows = [((name, figure, meaning), False) for name, figure, meaning in figures if figure]
    density = (
        "The outputs are analogue, so the log-likelihood is that of a density. It depends on their units "
        "and may be positive: compare it only between models of the same record."
    ) + " The bound does not depend on the units." * (result.lower_bound is not None)
    table = [_text("h2", "What receivers achieve"), _table(("", "Test part", "Meaning"), rows, "explained")]
    if result.pilot_spacing:
        remark = (
            f"The error rates and the GMI are with one input in {result.pilot_spacing} known, as a pilot."
        )
        table.append(_text("p", remark, "aside"))
    if result.gmi and result.lower_bound and result.gmi.interval()[1] < result.lower_bound.interval()[0] / 2:
        remark = (
            "The GMI is far below the bound: the outputs say less about each single bit than about how the "
            "bits go together. To reach the bound, a decoder must use its code and this model jointly."
        )
        table.append(_text("p", remark, "aside"))
    return [_text("p", density, "aside")] * bool(result.log_likelihood) + table * bool(rows)


def _opening(result: FitResult) -> list[str]:
    if result.channel.inputs == 1:
        verdict, doubtful = _without_inputs(result), False
    else:
        verdict = _verdict(result)
        doubtful = result.lower_bound is None or result.lower_bound.interval()[0] <= 0
    box = f'<div class="verdict{" doubtful" * doubtful}">{"".join(verdict)}</div>'
    return [box, *_list("Warnings", result.cautions, "warnings")]


def _summary(result: FitResult) -> list[str]:
    findings = [block for finding in result.findings.values() for block in finding.summary()]
    figures = [
        ("Lower bound", result.lower_bound, result.memoryless_bound),
        *((f"Stream {number}", each, None) for number, each in enumerate(result.streams, 1)),
        ("Log-likelihood", result.log_likelihood, result.memoryless_log_likelihood),
    ]
    rows = [((name, _figure(own), _figure(plain)), False) for name, own, plain in figures if own is not None]
    return [
        _text("h2", "Figures on the test part"),
        _table(("", "Fitted model", "With no memory"), rows),
        _text(
            "p",
            "Bits per channel use (one input and its output), ± one standard error. The model is "
            f"{_memory(result)}, at delay {result.delay}. The record gave {result.n_train:,} uses for "
            f"training, {result.n_validation:,} for validation and {result.n_test:,} for the test."
            + " There are no warnings."
            * (not (result.cautions if result.channel.inputs == 1 else result.warnings)),
            "aside",
        ),
        *(_receivers(result) if is_analogue(result.channel) else []),
        *(line for block in findings for line in _block(block)),
        *_list("What was assumed", result.notes, "notes"),
    ]


def _tried(result: FitResult) -> list[str]:
    models = []
    for tried in result.candidates:
        remark = ", ".join(["chosen"] * tried.chosen + ["not converged"] * (not tried.converged))
        cells = (
            f"{tried.model}, size {tried.size}",
            f"{tried.parameters:,}",
            _figure(tried.validation),
            remark,
        )
        models.append((cells, tried.chosen))
    delays = [
        ((str(delay), digits.supported(score), "chosen" * (delay == result.delay)), delay == result.delay)
        for delay, score in result.delays.items()
    ]
    remark = (
        "Scores are in bits per use, on the validation part. They chose the model, so they are not bounds. "
        "The smallest model within the noise of the best is taken, unless a note above says otherwise."
    ) + " The rate score is the formula of the lower bound." * (result.objective == "lower-bound")
    for family in registry.families():
        if family.caution and any(tried.model == family.name for tried in result.candidates):
            remark += f" {family.caution}"
    return [
        _text("h2", "What was tried"),
        _text("p", remark, "aside"),
        _table(("Model", "Parameters", SCORES[result.objective].capitalize(), ""), models),
        *([_table(("Delay", "Rough score of a quick fit", ""), delays)] if delays else []),
    ]


def _picture(draw: Callable[..., object]) -> tuple[str, str]:
    """A plot as base64 SVG, or else the reason why there is none."""
    figure = Figure((4.7, 3.3))
    figure.set_gid(ON_PAGE)
    ax = figure.add_subplot()
    draw(ax=ax)
    if ax in REASONS:
        return "", REASONS[ax]
    has_scatter = any(part.get_rasterized() for part in ax.collections)
    for _ in range(3 if ax.images or has_scatter else 1):  # a fixed aspect settles only by rounds
        figure.tight_layout(pad=0.5)
    figure.set_layout_engine(None)  # or saving would draw everything twice
    stream = io.BytesIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", metadata=blank, dpi=_SCATTER_DPI if has_scatter else "figure")
    return base64.b64encode(stream.getvalue()).decode(), ""


def _sheet(sheet: Sheet) -> str:
    table = _table(sheet.header, [(row, False) for row in sheet.rows], "sheet")
    opening = '<figure class="wide">' if len(sheet.header) > _NARROW else "<figure>"
    return f"{opening}{_text('h3', sheet.title)}{table}{_text('figcaption', sheet.caption)}</figure>"


def _section(title: str, introduction: str, panels: Sequence[Panel | Sheet]) -> list[str]:
    figures, absent = [], []
    for panel in panels:
        if isinstance(panel, Sheet):
            figures.append(_sheet(panel))
            continue
        picture, reason = _picture(panel.draw)
        if reason:
            absent.append(_text("p", f"{panel.title}: not drawn. {reason}", "aside"))
        else:
            image = f'<img alt="{html.escape(panel.title)}" src="data:image/svg+xml;base64,{picture}">'
            figures.append(
                f"<figure>{_text('h3', panel.title)}{image}{_text('figcaption', panel.caption)}</figure>"
            )
    shown = [_text("p", introduction), '<div class="plots">', *figures, "</div>"] if figures else []
    return [_text("h2", title), *shown, *absent]


def write_report(result: FitResult, path: Path, title: str) -> None:
    """With no inputs, the first section, which is the model's, comes before the figures."""
    plotted, leading = sections(result), int(result.channel.inputs == 1)
    figures = [*_summary(result), *_tried(result)]
    write_page(path, title, [*_opening(result), *plotted[:leading], *figures, *plotted[leading:]])


def write_page(path: Path, title: str, parts: Sequence[str | Section]) -> None:
    """Write these lines and sections. A user's Matplotlib settings neither change them nor are changed."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), simulating_once():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        body = [line for part in parts for line in ([part] if isinstance(part, str) else _section(*part))]
    css = resources.files("qsclearn.report").joinpath("page.css").read_text(encoding="utf-8")
    lines = [
        _HEAD,
        _text("title", f"{title}: qsclearn report"),
        f"<style>\n{css}</style>",
        "<main>",
        _text("h1", title),
        *body,
        _text("footer", f"Written by qsclearn {__version__}. The figures are also in result.json."),
        "</main>",
        "</html>\n",
    ]
    write_text(path, "\n".join(lines))
