"""The report's section on the model: first what the data fix, then what they show only roughly."""

from functools import partial

import numpy as np

from qsclearn.channels.base import Matrices
from qsclearn.fitting.result import FitResult
from qsclearn.report import checks, digits, graphs, memory, response, statistics
from qsclearn.report.canvas import Panel, Section, Sheet, is_analogue
from qsclearn.report.settling import LAST, Chance, Settling
from qsclearn.report.trajectory import trajectory
from qsclearn.summaries import rounded

_LIKELIHOOD_FIT = "This is the model that predicts the outputs best, saved as likelihood.npz"
_MOST_STATES = 8  # that a table lists


def correlations(result: FitResult) -> Panel:
    draw = partial(checks.autocorrelation, result)
    if is_analogue(result.channel):
        caption = (
            "Large means the largest tenth, and any others too large for the noise. Above 0, errors or noise "
            "come in bursts. Pale bars hold 95% of the model's simulations of the test part."
        )
        return Panel("Autocorrelation of large residuals", draw, caption)
    event = (
        "an output above the median level for its input"
        if statistics.has_levels(result.likelihood_channel)
        else "an unusual output, such as an error,"
    )
    caption = (
        f"Above 0, {event} makes another likelier that many uses later. Dark bars are the 95% interval of "
        "the model's figure, on the test part's inputs. Pale bars are that part's noise, so points far "
        "outside them show memory that the model lacks. Neighbouring points tend to stray together."
    )
    return Panel("Autocorrelation", draw, caption)


def _cells(found: Chance | None) -> list[str]:
    """On bursty channels the model's error holds the truth too seldom, so it only sets the digits."""
    if found is None:
        return ["too few uses", ""]
    return [digits.supported(found.model), digits.with_error(found.measured)]


def _chances(settling: Settling) -> list[Sheet]:
    channel, columns = settling.channel, settling.chances()
    if not columns:
        return []
    header = ["Output | input" if channel.inputs > 1 else "Output"]
    header += [text for name in columns for text in (f"{name}: model", "measured")]
    rows = []
    for x, y in next(iter(columns.values())):
        output = channel.output_labels[y]
        name = "lost" if output is None else rounded(output)
        if channel.inputs > 1:
            name += f" | {rounded(channel.input_labels[x])}"
        rows.append([name, *(cell for column in columns.values() for cell in _cells(column[x, y]))])
    caption = (
        "The chance of an output when no earlier one is known. The measured frequencies, ± one standard "
        f"error, are those of {settling.test.uses:,} uses of the test part. The model's are rough: "
        "qsclearn.bootstrap gives them an error."
    )
    return [Sheet("Chances of the outputs", header, rows, caption)]


def _states(settling: Settling) -> Sheet:
    own, states = settling.memory, settling.states()
    populations = [own.populations(state) for state in states.values()]
    likeliest = np.sort(np.argsort(-np.sum(populations, 0))[:_MOST_STATES])
    name = "level" if own.is_quantum else "state"
    rows = [[f"{name} {k}", *(digits.rough(each[k]) for each in populations)] for k in likeliest]
    caption = "Rough: these chances have one digit and no error, since the data need not fix them."
    if own.is_quantum:
        rows.append(["purity", *(digits.rough(state @ state) for state in states.values())])
        caption += " The levels are the basis that the outputs tell apart best."
    if len(likeliest) < own.size:
        caption += f" These are the likeliest {len(likeliest)} of {own.size}."
    if not settling.is_shots:
        caption += " The initial state is not fitted: a long record shows it only once."
    elif LAST in states:
        caption += " The shots end before the memory has settled, so they don't show its steady state."
    return Sheet("Steady and initial state", ["", *states], rows, caption)


def _says(result: FitResult) -> list[Panel | Sheet]:
    shown: list[Panel | Sheet] = [correlations(result)]
    if not len(result.described_part):
        return shown
    settling = Settling(result)
    shown += _chances(settling)
    if result.likelihood_channel.size == 1:
        return shown
    caption = (
        "Rough: what the model infers of its memory from the inputs and outputs so far, in a stretch of the "
        "test part that was chosen because the state moves there."
    )
    return [
        *shown,
        _states(settling),
        Panel("The memory along the record", partial(trajectory, result), caption),
    ]


def _link(result: FitResult) -> Section:
    caption = (
        "What an input of 1 adds to the samples, as far as that is linear, with lags counted from the delay. "
        "What lies outside the main pulse is interference. Open circles, if any, are a least-squares fit to "
        "the test part: where the dots miss them, the model is too small for the link."
    )
    panels = [Panel("Impulse response", partial(response.impulse_response, result), caption)]
    if result.likelihood_channel.has_carrier:
        caption = "Rough: the time in which the carrier's phase wanders by 1.4 radians, beyond a steady turn."
        caption += " The hidden states have bars too." * (result.hidden_states is not None)
        panels.append(Panel("Coherence time of the carrier", partial(memory.time_scales, result), caption))
    if result.hidden_states is not None:
        caption = (
            "The chance of each state of the noise and the gain, given the inputs that were sent, in a "
            "stretch of the test part that was chosen because the state moves there."
        )
        panels.append(Panel("Hidden states along the record", partial(trajectory, result), caption))
    introduction = (
        f"{_LIKELIHOOD_FIT}. It has a mean for each pattern of the last inputs, and Gaussian noise that may "
        "be correlated."
    )
    if not result.channel.is_law:
        introduction += " The bound comes from another trellis, behind a filter, saved as model.npz."
    return "The fitted model", introduction, panels


def _parts(result: FitResult, found: Matrices) -> list[Panel]:
    channel = result.likelihood_channel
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
    panels = [Panel(title, partial(memory.matrices, result), f"{caption} The entries are rough.")]
    if not (quantum or memoryless):
        caption = (
            "Rough: each state's chance of staying and of its two likeliest moves in one use, averaged over "
            "the inputs. The states are the model's own, and need not be physical ones."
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
            "Rough: these have no error that could be trusted. Each bar is a mode of the memory, averaged "
            "over the inputs; one with a period oscillates as it decays. A model larger than it needs to be "
            "can have modes that never show in the outputs.",
        ),
        Panel(
            "Factor graph",
            partial(graphs.factor_graph, result),
            "Three uses of the channel W, from the initial state at the left: boxes are factors and edges "
            f"are variables{', and Q draws the inputs' * (result.channel.inputs > 1)}. {closing}",
        ),
    ]
    return panels


def section(result: FitResult) -> Section:
    channel, found = result.likelihood_channel, result.likelihood_channel.matrices()
    if channel.family.is_register:
        return _link(result)
    introduction = f"{_LIKELIHOOD_FIT}. Its errors assume that it describes the channel."
    if found is None:
        return "The fitted model", introduction, [correlations(result)]
    if channel.size > 1:
        introduction += (
            " Data fix what it predicts, but its states and matrices only up to a change of basis, so "
            "another fit may look different and be the same channel."
        )
    return "The fitted model", introduction, [*_says(result), *_parts(result, found)]
