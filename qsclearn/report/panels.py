"""Which plots the report shows, in what order, and how to read each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qsclearn.channels.forgetting import forgetting
from qsclearn.fitting.result import FitResult
from qsclearn.report import checks, graphs, memory, response, search, signals, statistics
from qsclearn.report.canvas import is_analogue


class Panel(NamedTuple):
    title: str
    draw: Callable[..., object]
    caption: str


Section = tuple[str, str, list[Panel]]
_STARTS = (
    "Each grey line is a training run from another starting point, and poor ones are stopped early. If only "
    "one reaches the top, more starts may do better."
)
_READOUT = (
    "Each hidden outcome has a Gaussian: a curve, or an ellipse at two standard deviations, which holds 86% "
    "of it and is dotted if the outcome is rare. Several may share one cloud that is not Gaussian, so they "
    "need not be physical states. Their numbers are the model's own, not inputs."
)
_LIKELIHOOD_FIT = "This is the model that predicts the outputs best, saved as likelihood.npz"


def sections(result: FitResult) -> list[Section]:
    if not is_analogue(result.channel):
        return [_checks(result), _model(result), _search(result)]
    return [_samples(result), _residuals(result), _model(result), _search(result)]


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
    turning = bool(len(forgetting(channel).eigenvalues))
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
        f"Points far outside are a misfit{', which can make the bound loose but not false' * bounded}."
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
        Panel(
            "Autocorrelation of large residuals",
            partial(checks.autocorrelation, result),
            "Large means the largest tenth, and any others too large for the noise. Above 0, errors or noise "
            "come in bursts; above the bars, more so than in the model.",
        ),
        _along_record(result),
    ]
    return "Does the model describe the test part?", introduction, panels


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
        "so a good model leaves about one point in twenty outside, or a few more. Points far outside are a "
        f"misfit{', which can make the bound loose but not false' * bounded}. "
    )
    kind = "high" if statistics.has_levels(channel) else "unusual"
    if kind == "high":
        introduction += "Two plots follow the high outputs: those above the median level for their input."
    else:
        introduction += "Two plots follow the outputs that are unusual for their input, such as errors."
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
            "Autocorrelation",
            partial(checks.autocorrelation, result),
            f"Above 0, one {kind} output makes another likelier that many uses later. Points far outside the "
            "bars show memory that the model lacks. Neighbouring points tend to stray together.",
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


def _link(result: FitResult) -> Section:
    caption = (
        "What an input of 1 adds to the samples, as far as that is linear, with lags counted from the delay. "
        "What lies outside the main pulse is interference. Open circles, if any, are a least-squares fit to "
        "the test part: where the dots miss them, the model is too small for the link."
    )
    panels = [Panel("Impulse response", partial(response.impulse_response, result), caption)]
    if len(forgetting(result.likelihood_channel).eigenvalues):
        caption = "The time in which the carrier's phase wanders by about 1.4 radians, beyond a steady turn."
        panels.append(Panel("Coherence time of the carrier", partial(memory.time_scales, result), caption))
    introduction = (
        f"{_LIKELIHOOD_FIT}. It has a mean for each pattern of the last inputs, and Gaussian noise that may "
        "be correlated."
    )
    if not result.channel.is_law:
        introduction += " The bound comes from another trellis, behind a filter, saved as model.npz."
    return "The fitted model", introduction, panels


def _model(result: FitResult) -> Section:
    channel = result.likelihood_channel
    if channel.family.is_register:
        return _link(result)
    found = channel.matrices()
    if found is None:
        return "The fitted model", f"{_LIKELIHOOD_FIT}.", []
    quantum, memoryless = found.is_choi, channel.size == 1
    output = "outcome" if is_analogue(channel) else "output"
    if memoryless:
        title, caption = "Channel law", f"The probability of each {output}, given the input."
    elif quantum:
        title, caption = (
            "Choi matrices",
            f"Black lines enclose a tile for each input and {output}: the map that they apply to the memory, "
            "with the real part on and above its diagonal, and the imaginary part below.",
        )
    else:
        title, caption = (
            "Transition matrices",
            f"Black lines enclose a tile for each input and {output}. Within it, the column is the state and "
            f"the row is the next state. A cell is the chance of that {output} and that move.",
        )
    panels = [Panel(title, partial(memory.matrices, result), caption)]
    if not (quantum or memoryless):
        caption = (
            "Each state's chance of staying and of its two likeliest moves in one use, averaged over the "
            "inputs. The states are the model's own, and need not be physical ones."
        )
        panels.append(Panel("State diagram", partial(graphs.state_diagram, result), caption))
    closing = (
        "The memory is two edges, the row and column of its density matrix, and = takes their trace."
        if quantum
        else "The memory is one edge, and the factor 1 sums over its last state."
    )
    if is_analogue(channel):
        closing += " The outcome k is hidden, and f is the density of the samples for it."
    panels += [
        Panel(
            "Time scales of the memory",
            partial(memory.time_scales, result),
            "Each bar is a mode of the memory, averaged over the inputs; one with a period oscillates as it "
            "decays. A model larger than it needs to be can have modes that never show in the outputs, "
            "and a time longer than the record's sequences is an extrapolation.",
        ),
        Panel(
            "Factor graph",
            partial(graphs.factor_graph, result),
            "Three uses of the channel W, from the initial state at the left: boxes are factors and edges "
            f"are variables{', and Q draws the inputs' * (result.channel.inputs > 1)}. {closing}",
        ),
    ]
    introduction = f"{_LIKELIHOOD_FIT}."
    if not memoryless:
        introduction += (
            " Data fix its matrices only up to a change of basis, so another fit may look different and be "
            "the same channel."
        )
    return "The fitted model", introduction, panels
