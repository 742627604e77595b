"""The callback that makes a search of one `Trainer.fit`: rounds of starts, until they stop finding better."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.starts import Parent, Starts
from qsclearn.rates.terms import terms
from qsclearn.search import halving
from qsclearn.search.streams import stream
from qsclearn.training import lbfgs
from qsclearn.training.data import PartsDataModule
from qsclearn.training.schedule import Schedule

NEW_OPTIMUM_BITS = 2.0  # in all the training data; a round that gains less has found the same optimum again
_DISTINCT_BITS = 0.5  # optima that are closer than this count as one
_KEPT_OPTIMA = 3  # the runners-up often have right what the best has wrong
_FROM_PARENTS, _FROM_OPTIMA = 4, 3  # one start in so many; that leaves the rest to explore afresh
_BIAS = 2  # the power that favours the first parent, or the best optimum
_LEFT = 0.3  # of a search after each round, as the progress bar shows it
_VALIDATE_EVERY = 5  # epochs. These figures only serve TensorBoard


@dataclass(frozen=True)
class Plan:
    """How long a search goes on.

    Attributes:
        width: the starts in a round.
        starts: exactly this many in all; or, if None, at most `rounds` rounds.
        patience: the rounds in a row without a new optimum that end it sooner.
        max_steps: the most evaluations in an interval of a round.
        final_steps: the evaluations that the best start gets to converge.
        given: points [start, parameter] for a first round of their own.
        parents: earlier fits, of this size or smaller.
        enough: whether a new best optimum is so good that one more round without a better one ends it.
    """

    width: int
    starts: int | None
    rounds: int
    patience: float
    max_steps: int
    final_steps: int
    given: Tensor | None = None
    parents: list[Parent] = field(default_factory=list)
    enough: Callable[[DiscreteChannel], bool] | None = None


class Rounds(Schedule):
    """Draws each round's starts for a `MultiStartModule`, halves them, and keeps the best optima.

    At the end, the best start converges, and the channel is put at the point on its path that validates best.
    `channel` gives the starts their shape and initial state, and is not changed. `earlier` is the state of a
    search of the same model, which this one continues. `name` picks the random stream.
    """

    validate_every, share = _VALIDATE_EVERY, 0.6

    def __init__(
        self,
        name: str,
        channel: DiscreteChannel,
        plan: Plan,
        starts: Starts,
        data: PartsDataModule,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(optima=[], curves=[], rounds=0, idle=0, drawn=0, fresh=0, current=None, final=False)
        if earlier is not None:
            self.state |= {key: earlier[key] for key in ("optima", "curves", "rounds", "drawn", "fresh")}
        self.name, self.channel, self.plan, self.starts, self.data = name, channel, plan, starts, data

    @property
    def progress(self) -> tuple[str, float]:
        state, current = self.state, self.state["current"]
        if state["final"]:
            return "converging", 1.0
        # Each round may be the last, so it counts for most of what is left.
        done = 1 - _LEFT ** state["rounds"] * (1 - (1 - _LEFT) * halving.fraction_done(current))
        return f"trying {state['drawn']} starts" if state["drawn"] > 1 else "training", done

    def best(self, module: Any) -> Channel | None:
        reached, memory = (
            [(one["loss"], one["path"][-1]) for one in self.state["optima"]],
            module.optimizer.memory,
        )
        if memory and memory["count"]:
            reached += zip(memory["loss"].tolist(), memory["point"], strict=True)
        if not reached:
            return None
        channel = module.channel.copy()
        channel.assign(min(reached, key=lambda pair: pair[0])[1])
        return channel

    @property
    def at_milestone(self) -> bool:
        return self.state["current"] is None

    def _draw(self) -> Tensor:
        """Starts from the parents, changed copies of the best optima, and fresh ones."""
        state, plan, channel = self.state, self.plan, self.channel
        rng = stream(self.data.seed, f"{self.name}-{state['rounds'] + 1}")
        width = plan.width if plan.starts is None else min(plan.width, plan.starts - state["drawn"])
        best = [
            channel.parent(optimum["path"][-1]) for optimum in state["optima"] if optimum["loss"] < math.inf
        ]
        factors = [
            self.starts.near(rng, pool[int(len(pool) * rng.random() ** _BIAS)])
            for pool, count in (
                (plan.parents, int(width / _FROM_PARENTS + 0.5)),
                (best, width // _FROM_OPTIMA),
            )
            for _ in range(count if pool else 0)
        ]
        fresh = [self.starts.fresh(rng, state["fresh"] + index) for index in range(width - len(factors))]
        state.update(drawn=state["drawn"] + width, fresh=state["fresh"] + len(fresh))
        return channel.start_points(torch.stack(factors + fresh))

    def _wants_a_round(self) -> bool:
        state, plan = self.state, self.plan
        if not state["optima"]:
            return True
        if plan.starts is not None:
            return bool(state["drawn"] < plan.starts)
        patience = min(plan.patience, 1) if state.get("enough") else plan.patience
        return bool(state["rounds"] - (plan.given is not None) < plan.rounds and state["idle"] < patience)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        state, plan = self.state, self.plan
        if state["current"] is not None:
            return
        if self._wants_a_round():
            first = plan.given is not None and not state["rounds"]
            points = plan.given if first else self._draw()
            assert points is not None
            intervals = halving.intervals_for(len(points), plan.max_steps)
        else:
            points, intervals, state["final"] = state["optima"][0]["path"][-1:], [[1, plan.final_steps]], True
        state["current"] = halving.begin(module.optimizer, trainer.strategy.broadcast(points), intervals)

    def _standing(self, trainer: pl.Trainer, module: Any) -> halving.Standing:
        """The first process's figures, since all must take the same decisions."""
        memory = module.optimizer.memory
        standing = memory["loss"].tolist(), lbfgs.progress(memory).tolist()
        return halving.Standing(*trainer.strategy.broadcast(standing))

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        state, standing, goal = self.state, self._standing(trainer, module), math.inf
        if state["optima"] and not state["final"]:
            goal = state["optima"][0]["loss"] - _DISTINCT_BITS / self.data.parts.train.uses
        if halving.after_step(state["current"], module.optimizer, standing, self.data.tolerance, goal):
            self._end_round(trainer, module)
            done = state["final"] or (state["optima"][0]["converged"] and not self._wants_a_round())
            trainer.should_stop |= done

    def _end_round(self, trainer: pl.Trainer, module: Any) -> None:
        state, uses = self.state, self.data.parts.train.uses
        current, state["current"], known = state["current"], None, state["optima"]
        found = halving.optima(
            current, module.optimizer, self._standing(trainer, module), self.data.tolerance
        )
        module.optimizer.memory.clear()
        if state["final"]:
            (last,), (curve,) = found, current["curves"]
            earlier = max((c[-1][0] for c in state["curves"] if c[-1][1] == -known[0]["loss"]), default=0)
            state["curves"] = [*state["curves"], [[earlier + steps, value] for steps, value in curve]]
            state["optima"] = [last | {"path": torch.cat([known[0]["path"], last["path"]])}, *known[1:]]
            return
        ranked = sorted(known + found, key=lambda optimum: optimum["loss"])
        with np.errstate(invalid="ignore"):
            gaps = np.diff([optimum["loss"] for optimum in ranked]) * uses
        distinct = ranked[:1] + [o for o, gap in zip(ranked[1:], gaps, strict=True) if gap > _DISTINCT_BITS]
        gained = not known or (known[0]["loss"] - ranked[0]["loss"]) * uses > NEW_OPTIMUM_BITS
        state.update(optima=distinct[:_KEPT_OPTIMA], idle=0 if gained else state["idle"] + 1)
        state.update(rounds=state["rounds"] + 1, curves=state["curves"] + current["curves"])
        if gained and self.plan.enough is not None:
            (best := self.channel.copy()).assign(ranked[0]["path"][-1])
            state["enough"] = self.plan.enough(best)

    @torch.no_grad()
    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        state, held_out, source = self.state, self.data.parts.validation, self.data.law.source
        if state["current"] is not None and module.optimizer.memory:  # the user's callback stopped the round
            self._end_round(trainer, module)
        best, weights = state["optima"][0], held_out.use_weights() / held_out.uses
        values = [
            float(weights @ terms(module.channel.distribution(point), held_out, module.objective, source))
            for point in best["path"]
        ]
        chosen = int(np.argmax(values))
        point, value = trainer.strategy.broadcast((best["path"][chosen], values[chosen]))
        module.channel.assign(point)
        # If validation prefers an earlier point, more steps would not have been used.
        state["converged"] = bool(best["converged"] or chosen < len(values) - 1)
        self._finish(module, value)
