"""`capacity`: a channel goes in; the best way to use it that was found, and a bracket, come out."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qsclearn import limits
from qsclearn.channels.physical import MemoryChannel
from qsclearn.errors import InputError
from qsclearn.rates.estimates import Estimate
from qsclearn.signalling import checks, evaluation
from qsclearn.signalling.costs import mean_cost
from qsclearn.signalling.problem import Problem
from qsclearn.signalling.result import CapacityResult
from qsclearn.signalling.search import Found, search
from qsclearn.signalling.stages import Stages
from qsclearn.training.interrupts import stoppable
from qsclearn.training.monitor import quiet
from qsclearn.training.pictures import picture_of
from qsclearn.training.runner import Observers

_UNIFORM_EFFORT = 0.25  # of the simulation that the optimised rate gets
_PREDICTION = (
    "The channel is a learned model, so these figures are only its predictions, and bound nothing about the "
    "real channel. For a bound, send inputs from this source, and fit or score the new record with it as the "
    "declared input law."
)


def capacity(
    channel: Any,
    *,
    order: int | Literal["auto"] = "auto",
    forbid: Any = (),
    cost: Any = None,
    max_cost: float | None = None,
    ensemble: Any = None,
    povm: Any = None,
    input_law: Any = None,
    block: int = 1,
    length: int | None = None,
    seed: int = 0,
    logs: str | os.PathLike[str] | None = None,
    callbacks: Callback | Sequence[Callback] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    progress: bool = True,
) -> CapacityResult:
    """Bracket the capacity without feedback: max_Q I(Q, W) <= C <= min_R max_x D(W(. | x) || R) / n.

    Q is a Markov source, and R a Markov law of the outputs. For a `MemoryChannel`, the states that are sent
    and the measurement are optimised along with Q, and the upper bound is for those alone.

    Args:
        channel: any channel, its file, or the result of `fit`. A model that was tuned for the bound is
            replaced by the likelihood fit that it carries.
        order: of the source, up to 16 and 256 contexts; "auto" raises it while that pays, and until
            the bracket is closed.
        forbid: a word that must never be sent, or a list of words. A word is a list of input labels, or text
            such as "11" or "-1,1,-1".
        cost: a number for each input, or "power" for |x|**2. Where the states are optimised, it is an
            observable [A, A] or its diagonal, such as [0, 1] for the photon number.
        max_cost: the limit of the mean cost of a use.
        ensemble, povm: hold these fixed, as in `MemoryChannel`.
        input_law: with a fixed ensemble, hold the source fixed too: "uniform", or their probabilities.
        block: allow entangled states and joint measurements over so many uses of a `MemoryChannel`.
        length: the uses in the final simulation; by default, what a standard error of 0.00015 needs, if that
            is quick.
        seed: the same seed gives the same result.
        logs: a folder for TensorBoard. Without it, nothing is written.
        callbacks, logger: for Lightning. Each stage is one `Trainer.fit`, which logs "train/rate". The
            upper bound's stages log "train/upper_bound" too.
        progress: show a progress bar.

    Returns:
        The result: `rate` and `uniform_rate` in bits per use, from fresh simulations; `upper_bound`, or
        None with the reason in the notes; `channel`, with the source; `table` and `contexts`; `ensemble`
        and `povm`; `warnings` and `notes`.

    >>> from qsclearn import example
    >>> best = capacity(example("binary-symmetric", p=0), forbid="11", length=10_000, progress=False)
    >>> round(best.rate.value, 3), round(best.upper_bound, 3)
    (0.694, 0.694)
    """
    subject, warnings = checks.subject_of(channel)
    if ensemble is not None or povm is not None:
        if not isinstance(subject, MemoryChannel):
            raise InputError("ensemble and povm belong to a MemoryChannel. This channel has only symbols.")
        subject = subject.holding(ensemble, povm)
    budget = checks.budget_of(subject, cost, max_cost)
    problem = checks.problem_of(subject, order, forbid, budget, input_law)
    joint = checks.blocked(problem, block) if limits.whole("block", block) > 1 else None
    if length is not None:
        limits.check_memory(
            f"{length} uses", 80 * min(limits.whole("length", length, 2), 1 << 90), "Use fewer."
        )
    folder, observers = None if logs is None else Path(logs), Observers.of(callbacks, logger, progress)
    with stoppable(), quiet(), closing(Stages(limits.whole("seed", seed, 0), folder, observers)) as stages:
        found = search(problem, stages)
        if joint is not None:
            problem, found = _better(problem, found, joint, block, stages)
        result = _evaluated(problem, found, length, seed, stages)
        result = replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *warnings])))
        asked = {"order": order, "forbid": forbid, "max_cost": max_cost, "block": block, "seed": seed}
        _log(result, asked, stages)
    return result


def _log(result: CapacityResult, settings: dict[str, Any], stages: Stages) -> None:
    keys = result.to_dict()
    names = "rate", "rate_stderr", "uniform_rate", "uniform_rate_stderr", "upper_bound", "mean_cost"
    figures = {f"test/{name}": keys[name] for name in names if keys[name] is not None}
    stages.observers.log(figures)
    if stages.board is not None:
        stages.board.mark_chosen(stages.named(f"order-{result.order}"))
        chosen = {"chosen_order": result.order, "chosen_block": result.block}
        stages.board.conclude(result, figures, picture_of(result.channel), chosen | settings)


def _better(
    single: Problem, found: Found, joint: Problem, block: int, stages: Stages
) -> tuple[Problem, Found]:
    """Blocks replace single uses only if they do better beyond the noise. `stages.block` says which won."""
    stages.block = block
    other = search(joint, stages)
    alone = evaluation.trial_rate(single.measured(found.scheme), stages.rng)
    together = evaluation.per_use(evaluation.trial_rate(joint.measured(other.scheme), stages.rng), block)
    if together.value - alone.value > 2 * math.hypot(together.stderr, alone.stderr) + 1e-5:
        note = (
            f"Single uses gave {alone}. The result's channel takes {block} uses as one, so its own rate is "
            f"{block} times this one."
        )
        return joint, replace(other, notes=[*other.notes, note])
    stages.block = 1
    note = f"Blocks of {block} uses did no better than single uses, so the result is for single uses."
    return single, replace(found, notes=[*found.notes, note])


def _surely_reached(found: Found, rate: Estimate) -> float:
    """A score by blocks has no noise, so it serves as far as the simulation bears it out."""
    chosen = next(tried for tried in found.orders if tried.order == found.scheme.contexts.order)
    if chosen.method == "blocks":
        return min(chosen.score, rate.value + 2 * rate.stderr)
    return rate.value - 2 * rate.stderr


@torch.no_grad()
def _evaluated(
    problem: Problem, found: Found, length: int | None, seed: int, stages: Stages
) -> CapacityResult:
    scheme, budget, block, notes = found.scheme, problem.budget, stages.block, [*found.notes]
    channel, contexts = problem.measured(scheme), scheme.contexts
    if (fitted := channel.metadata.provenance) is not None:  # the source is now a declared one
        channel.metadata = replace(channel.metadata, provenance=replace(fitted, estimated=False))
    rate, uses, warnings = evaluation.fresh_rate(channel, length, seed, stages)
    plain = channel.copy()
    plain.source = None
    uniform = evaluation.fresh_rate(plain, length, seed, stages, _UNIFORM_EFFORT)[0]
    upper, spent = found.upper, None
    upper.lower(_surely_reached(found, rate), stages, noise=rate.stderr)
    notes += upper.notes(rate.value, rate.stderr, block)
    if budget is not None:
        spent = float(mean_cost(contexts, torch.tensor(scheme.table), scheme.costs(budget)))
    if not contexts.allowed.all():
        notes.append("The uniform rate ignores the forbidden words.")
    if budget is not None:
        notes.append("Uniform inputs need not meet the limit on the cost.")
    labels = channel.input_labels
    return CapacityResult(
        rate=evaluation.per_use(rate, block),
        uniform_rate=evaluation.per_use(uniform, block),
        upper_bound=None if upper.value is None else upper.value / block,
        predicted=fitted is not None,
        order=contexts.order,
        block=block,
        mean_cost=spent,
        length=uses,
        warnings=(_PREDICTION,) * (fitted is not None) + warnings,
        notes=tuple(notes),
        channel=channel,
        contexts=tuple(tuple(labels[x] for x in word) for word in contexts.words),
        table=scheme.table,
        ensemble=scheme.ensemble,
        povm=scheme.povm,
        orders=tuple(tried._replace(score=tried.score / block) for tried in found.orders),
        windows=tuple(tried._replace(upper_bound=tried.upper_bound / block) for tried in upper.windows),
        upper_method=upper.method,
        certificate=upper.certificate,
    )
