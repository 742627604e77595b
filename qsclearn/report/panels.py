"""Which plots the report shows, in what order, and how to read each."""

from functools import partial

from qsclearn.fitting.result import FitResult
from qsclearn.report import checks, clock, equaliser, model, rank, search, signals, statistics
from qsclearn.report.canvas import Panel, Section, is_analogue

_STARTS = (
    "Each grey line is a training run from another starting point, and poor ones are stopped early. If only "
    "one reaches the top, more starts may do better."
)
_READOUT = (
    "Each hidden outcome has a Gaussian: a curve, or an ellipse at two standard deviations, which holds 86% "
    "of it and is dotted if the outcome is rare. Several may share one cloud that is not Gaussian, so they "
    "need not be physical states. Their numbers are the model's own, not inputs."
)


def sections(result: FitResult) -> list[Section]:
    """With no inputs, the model comes first."""
    if result.channel.family.is_metric:
        along = "Is the link steady?", "This is the test part, stretch by stretch.", [_along_record(result)]
        shown = [
            *clock.sections(result),
            _equalised(result),
            equaliser.section(result),
            along,
            rank.section(result),
        ]
        return [each for each in shown if each]
    described = [each for each in (model.section(result), rank.section(result)) if each]
    if not is_analogue(result.channel):
        return [*described, _checks(result), _search(result)]
    if result.channel.inputs == 1:
        return [*described, *clock.sections(result), _samples(result), _residuals(result), _search(result)]
    return [*clock.sections(result), _samples(result), _residuals(result), *described, _search(result)]


def _equalised(result: FitResult) -> Section:
    draw, has_streams = partial(signals.constellation, result), result.channel.metadata.coding.streams > 1
    introduction = "These are the outputs of the test part, coloured by the input that was sent"
    caption = "Each input's estimate, in units where the inputs have the power 1."
    if result.channel.feeds_back or result.channel.window[0]:
        caption += " It uses the inputs that were sent before."
    panels = [
        Panel("As received", draw, "Noise and interference spread each colour."),
        Panel("Behind the equaliser", partial(draw, stage="filtered"), caption),
    ]
    return "The samples", introduction + " in the first stream" * has_streams + ".", panels


def _samples(result: FitResult) -> Section:
    channel, draw = result.channel, partial(signals.constellation, result)
    introduction = (
        "These are the outputs of the test part"
        + ", coloured by the input that was sent" * (channel.inputs > 1)
        + "."
    )
    if channel.inputs > signals.COLOURS:
        introduction += " The colours repeat."
    readout = Panel("The readout", partial(signals.readout, result), _READOUT)
    if channel.blobs() is not None:
        panels = [
            Panel(
                "As received",
                draw,
                "Where colours overlap, one sample alone leaves the input in doubt."
                if channel.inputs > 1
                else "The record has no input.",
            ),
            readout,
        ]
        return "The samples", introduction, panels
    introduction += " Where inputs interfere, the colour is that of the one with the largest effect."
    turning = channel.has_carrier
    panels = [
        Panel(
            "Before the filter",
            draw,
            "Noise and interference spread each colour." + " The turning carrier makes rings." * turning,
        ),
        Panel(
            "After the filter",
            partial(draw, stage="filtered"),
            "What the trellis reads, in the model's own units. The filter leaves the interference that the "
            "trellis can resolve, so colours may still overlap."
            + " The carrier phase is taken out with the help of the inputs that were sent."
            * turning,
        ),
    ]
    if channel.size > 1:
        caption = (
            "The same, minus what the model expects from the neighbouring inputs: only noise is left. This "
            "uses the inputs that were sent, so a receiver, which must infer them, does somewhat worse."
        )
        panels.append(Panel("Without the interference", partial(draw, stage="equalised"), caption))
    if result.likelihood_channel.blobs() is not None:
        panels.append(readout)
    return "The samples", introduction, panels


def _residuals(result: FitResult) -> Section:
    bounded = result.lower_bound is not None
    expected = (
        "what the model predicts from the inputs and the earlier samples"
        if result.likelihood_channel.blobs() is None
        else "the mean of the outcome that its input favours, so residuals need not be Gaussian"
    )
    introduction = (
        f"A residual is a sample minus {expected}. Pale bars hold 95% of simulations of the model on the "
        "test part's own inputs, so a good model leaves about one point in twenty outside, or a few more. "
        f"Points far outside show a flaw in it{', which can make the bound loose but not false' * bounded}."
    )
    panels = [
        Panel(
            "Distribution of the residuals",
            partial(checks.residuals, result),
            "Points above the bars at the sides are tails heavier than the model's. The outermost two count "
            "everything beyond them.",
        ),
        Panel(
            "Autocorrelation of the residuals",
            partial(checks.residual_autocorrelation, result),
            "Points that stay outside the bars show interference, coloured noise or drift that the model "
            "lacks.",
        ),
    ]
    if result.likelihood_channel.family.is_register:  # otherwise it opens the section on the model
        panels.append(model.correlations(result))
    return "Does the model describe the test part?", introduction, [*panels, _along_record(result)]


def _search_on_decisions(result: FitResult, objective: str) -> Panel:
    return Panel(
        f"Search for the {search.SCORES[objective]}, on hard decisions",
        partial(search.training_curves, result, objective=objective, search_only=True),
        f"{_STARTS} The search read each sample's likeliest outcome, so its figures can't be compared with "
        "those of the training on the samples.",
    )


def _search(result: FitResult) -> Section:
    panels = [
        Panel(
            "Score against model size",
            partial(search.model_sizes, result),
            "If the score still climbs at the right, a larger model may do better. Bars are one standard "
            "error; the models share their data, so their differences are surer than the bars suggest.",
        )
    ]
    curves = search.chosen_curves(result)
    for objective in dict.fromkeys([*curves.searches, *(objective for _, objective, _ in curves.stages)]):
        caption = (
            "Flat lines mean that training began near its optimum. Validation may sit above or below "
            "training by chance; if it falls while training rises, the model overfits. Steps that don't "
            "improve validation are undone."
        )
        if is_analogue(result.channel):
            caption += " A break in the lines begins another stage, which is dropped if it does no better."
            panels += [_search_on_decisions(result, objective)] * bool(curves.searches.get(objective))
        elif curves.searches.get(objective):
            caption = _STARTS
            if any(own == objective for _, own, _ in curves.stages):
                caption += " Blue and orange follow one model on the whole training part."
        draw = partial(search.training_curves, result, objective=objective)
        panels.append(Panel(f"Training for the {search.SCORES[objective]}", draw, caption))
    introduction = "These figures come from the training and validation parts: they are scores, not bounds."
    return "How the model was found", introduction, panels


def _along_record(result: FitResult) -> Panel:
    return Panel(
        f"The {'log-likelihood' if result.lower_bound is None else 'bound'} along the record",
        partial(checks.along_record, result),
        "The band is for the mean of all the stretches, so single ones scatter well beyond it. A trend "
        "or a step means that the channel drifted.",
    )


def _checks(result: FitResult) -> Section:
    channel, bounded = result.likelihood_channel, result.lower_bound is not None
    merged = statistics.output_classes(channel)[-1] + 1
    introduction = (
        "The model is run on the test part's own inputs. Pale bars hold 95% of what it predicts, "
        "so a good model leaves about one point in twenty outside, or a few more. Points far outside show "
        f"a flaw in it{', which can make the bound loose but not false' * bounded}."
    )
    kind = "high" if statistics.has_levels(channel) else "unusual"
    if merged < channel.outputs:
        introduction += f" For the calibration, neighbouring outputs are merged into {merged} classes."
    panels = [
        Panel(
            "Calibration",
            partial(checks.calibration, result),
            "Before each use the model gives every output a probability; all but the likeliest are grouped "
            "here by that probability. Above 1, they came more often than the model said.",
        ),
        Panel(
            "Burst lengths",
            partial(checks.burst_lengths, result),
            f"A run is an unbroken series of {kind} outputs within one sequence. Points above the bars at "
            "the right are long bursts that the model does not foresee.",
        ),
        _along_record(result),
    ]
    return "Does the model describe the test part?", introduction, panels
