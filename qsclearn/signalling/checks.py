"""From the arguments of `capacity` to a `Problem`, or to an error that names the cause."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels import kraus
from qsclearn.channels.base import Channel, require_channel
from qsclearn.channels.loading import load
from qsclearn.channels.parametric import ordinary
from qsclearn.channels.physical import MemoryChannel
from qsclearn.channels.sources import as_source
from qsclearn.channels.validity import as_array, require
from qsclearn.errors import InputError
from qsclearn.rates.standins import described_by
from qsclearn.records.coding import Label
from qsclearn.records.layout import Layout
from qsclearn.signalling.contexts import Contexts, Word, components, too_high
from qsclearn.signalling.costs import Budget, cheapest
from qsclearn.signalling.problem import Problem, microseconds

MAX_DIMENSION = 8  # of the input or the output of a block
_MOST_SYMBOLS = 64  # in a block of fixed states or outcomes
_SLOWEST = 200.0  # microseconds for a simulated use, under an order that is asked for
_TYPED = 5e-3  # of the largest label: how far off a typed point of a constellation may be


def subject_of(given: Any) -> tuple[Channel, list[str]]:
    """The channel to optimise, on the CPU and with no pilots, and the warnings about that choice.

    It is one that was given, a file's, or a fit's likelihood channel.
    """
    if isinstance(given, str | os.PathLike):
        given = load(given)
    given = getattr(given, "likelihood_channel", given)
    require_channel("channel", given)
    described, warnings = described_by(given)
    channel, layout = ordinary(described).copy().cpu(), described.metadata.layout
    if layout is not None and layout.shots:
        warnings.append(
            f"The model was fitted to {layout.described_shots()}, and the rates are for such shots. But the "
            "source was optimised for one long sequence, so another may do better."
        )
    if layout is not None and layout.pilots:
        warnings.append(f"The fitted record had {layout.described_pilots()}. These rates are for no pilots.")
        channel.metadata = replace(channel.metadata, layout=Layout(layout.shots))
    return channel, warnings


def _symbol(token: Any, labels: Sequence[Label]) -> int | None:
    names = [str(label) for label in labels]
    if str(token) in names:
        return names.index(str(token))
    try:
        points = np.array([complex(label) for label in labels])
        distances = np.abs(points - complex(token))
    except (TypeError, ValueError):
        return None
    # 01 is meant as two symbols, and 255 is not 254.
    allowed = _TYPED * np.abs(points).max() if (points != points.round()).any() else 0
    close = distances.min() <= allowed and not re.match(r"0\d", str(token))
    return int(distances.argmin()) if close else None


def _word(word: Any, labels: Sequence[Label]) -> Word:
    tokens = word
    if isinstance(word, str):
        spelled = "," not in word and all(len(str(label)) == 1 for label in labels)
        tokens = list(word.replace(" ", "")) if spelled else [token.strip() for token in word.split(",")]
    if not isinstance(tokens, Iterable) or not (tokens := list(tokens)):
        raise InputError(f"forbid takes words, such as '11' or ['11', [0, 0, 0]]; got the word {word!r}.")
    symbols = [_symbol(token, labels) for token in tokens]
    if None in symbols:
        shown = ", ".join(map(str, labels[:16])) + ", ..." * (len(labels) > 16)
        raise InputError(
            f"The forbidden word {word!r} holds {tokens[symbols.index(None)]!r}, which is no input. "
            f"The inputs are {shown}; put commas between them."
        )
    return tuple(symbol for symbol in symbols if symbol is not None)


def _chooses_states(channel: Channel) -> bool:
    return isinstance(channel, MemoryChannel) and channel.ensemble is None


def _costs(channel: Channel, cost: Any) -> np.ndarray:
    """[x], or an observable if the states are to be chosen."""
    if isinstance(cost, str):
        points = channel.metadata.coding.alphabets()[0].points
        if cost != "power" or points is None or isinstance(channel, MemoryChannel):
            raise InputError(
                f"cost must list numbers or, where the inputs are numbers, be 'power'; got {cost!r}."
            )
        return np.abs(points).astype(float) ** 2
    given = as_array("cost", cost, complex)
    if isinstance(channel, MemoryChannel) and (channel.ensemble is None or given.ndim == 2):
        observable, size = np.diag(given) if given.ndim == 1 else given, channel.dimensions[0]
        if observable.shape != (size, size):
            raise InputError(
                f"cost must list the cost of each of the {size} basis states, or be a {size} x {size} "
                f"observable; got shape {given.shape}."
            )
        require(
            "cost", "Hermitian", "it differs from its adjoint by", np.abs(observable - observable.conj().T)
        )
        if channel.ensemble is None:
            return observable
        return Budget(observable, 0).of(torch.from_numpy(channel.ensemble)).numpy()
    if given.shape != (channel.inputs,):
        raise InputError(
            f"cost must list {channel.inputs} numbers, one for each input; got shape {given.shape}."
        )
    return as_array("cost", cost, float)


def _within(budget: Budget, graphs: list[Contexts]) -> Contexts:
    """The first of the graphs that leaves a choice within the budget."""
    own = budget.costs
    lows = [cheapest(graph, own)[0] if own.ndim == 1 else np.linalg.eigvalsh(own)[0] for graph in graphs]
    slack = 1e-9 * np.abs(own).max()
    for graph, low in zip(graphs, lows, strict=True):
        if low + slack < budget.limit:
            return graph
    if min(lows) - slack > budget.limit:
        raise InputError(
            f"No sequence of inputs meets max_cost = {budget.limit:g}: the least mean cost is "
            f"{min(lows):.6g}."
        )
    raise InputError(
        f"max_cost = {budget.limit:g} is the least mean cost that any inputs have. Raise it, or forbid the "
        "costlier inputs instead."
    )


def budget_of(channel: Channel, cost: Any, max_cost: Any) -> Budget | None:
    if (cost is None) != (max_cost is None):
        raise InputError("cost and max_cost go together: the cost of each input, and the limit of its mean.")
    if cost is None:
        return None
    return Budget(_costs(channel, cost), float(as_array("max_cost", max_cost, float, 0)))


def _check_order(problem: Problem, contexts: Contexts) -> None:
    if (order := problem.order) is None:
        return
    if order < contexts.order:
        raise InputError(
            f"A source of order {order} can't avoid a word of {contexts.order + 1} inputs. Use an order of "
            f"{contexts.order} or more."
        )
    while contexts.order < order:
        if not contexts.can_grow:
            raise too_high(order)
        if microseconds(problem.channel, len(contexts := contexts.longer()[0])) > _SLOWEST:
            raise InputError(
                f"For a memory of this size, the limit is order {contexts.order - 1}; got {order}."
            )


def problem_of(channel: Channel, order: Any, forbid: Any, budget: Budget | None, input_law: Any) -> Problem:
    free = _chooses_states(channel)
    if channel.inputs == 1:
        raise InputError("The channel has only one input, so there is nothing to choose.")
    if isinstance(channel, MemoryChannel) and channel.povm is None and channel.dimensions[1] == 1:
        raise InputError(
            "The channel's output has dimension 1, so there is nothing to measure. Check its size."
        )
    words = [forbid] if isinstance(forbid, str) or not isinstance(forbid, Iterable | None) else forbid
    forbidden = [_word(word, channel.input_labels) for word in (() if words is None else words)]
    if forbidden and free:
        raise InputError("Forbidden words name inputs, so they need fixed states: give an ensemble.")
    graphs = components(channel.inputs, forbidden)
    if budget is not None:
        highest = (np.linalg.eigvalsh(budget.costs) if free else budget.costs).max()
        budget = None if highest <= budget.limit + 1e-12 * abs(highest) else budget
    contexts = graphs[0] if budget is None else _within(budget, graphs)
    asked = None if order is None or order == "auto" else limits.whole("order", order, 0)
    problem = Problem(channel, None if free else contexts, asked, budget, forbidden=tuple(forbidden))
    _check_order(problem, contexts)
    if input_law is None:
        return problem
    if not isinstance(channel, MemoryChannel) or channel.ensemble is None or channel.povm is not None:
        raise InputError(
            "input_law holds the source fixed, which needs a MemoryChannel with an ensemble and no povm. "
            "For the rate under a given source, use rate."
        )
    if (source := as_source(input_law, channel.inputs)).states > 1 or forbidden or budget or asked:
        raise InputError("input_law must give independent inputs, and can't go with order, forbid or cost.")
    return replace(problem, frequencies=source.law.ravel())


def blocked(problem: Problem, block: int) -> Problem:
    """The problem for so many uses taken as one. Its costs are still for one use."""
    channel, budget, frequencies = problem.channel, problem.budget, problem.frequencies
    if not isinstance(channel, MemoryChannel) or (channel.ensemble is not None and channel.povm is not None):
        raise InputError(
            "block joins the states or the measurements of several uses, so it needs a MemoryChannel whose "
            "ensemble or povm is free. For any other channel, a higher order does the same."
        )
    if problem.contexts is not None and not problem.contexts.allowed.all():
        raise InputError("Forbidden words can't go with block.")
    counts = [len(fixed) for fixed in (channel.ensemble, channel.povm) if fixed is not None]
    uses = min(block, 64)
    if max(channel.dimensions) ** uses > MAX_DIMENSION or max(counts, default=1) ** uses > _MOST_SYMBOLS:
        raise InputError(
            f"A block of {block} uses is past the limit, which is dimension {MAX_DIMENSION} for its input "
            f"and its output, and {_MOST_SYMBOLS} fixed states or outcomes."
        )
    joined = channel.repeated(block)
    if budget is not None:
        one: np.ndarray = np.eye(len(budget.costs)) if budget.costs.ndim == 2 else np.ones(len(budget.costs))
        total, ones = budget.costs, one
        for _ in range(block - 1):
            total, ones = np.kron(total, one) + np.kron(ones, budget.costs), np.kron(ones, one)
        budget = Budget(total / block, budget.limit)
    law = None if frequencies is None else kraus.products(frequencies[:, None], block).ravel()
    return problem_of(joined, problem.order, (), budget, law)
