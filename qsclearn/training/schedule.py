"""The callbacks that decide how long a stage of a fit lasts, and what it keeps."""

import math
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.training import lbfgs
from qsclearn.training.objectives import BASELINES
from qsclearn.training.validation import Validation

PATIENCE = 6  # epochs without a better validation figure
_PROGRESS_BITS = 0.5  # in the whole validation part: a smaller gain is no reason to go on
_RATE_DIVISOR, _RATE_REDUCTIONS = 3, 3  # Adam's noise only dies down with its step; 27 times less is enough
_SHARES = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)  # of the way from a start to its trained version
_TRUSTED_USES = 1000  # choosing a share on n uses costs about 0.7 / n bit per use


def weights_of(channel: Channel) -> dict[str, Tensor]:
    return {key: value.detach().to("cpu", copy=True) for key, value in channel.state_dict().items()}


class Schedule(pl.Callback):
    """Steers one stage. All that it knows is in `state`, so a checkpoint resumes it or gives its outcome.

    When the stage is over, `state["weights"]` holds the channel's, and `state["finished"]` is true.
    """

    validate_every = 1  # epochs
    share = 0.25  # of the work that is left on a model, for the progress bar

    def __init__(self, **state: Any) -> None:
        self.state = {"finished": False, "converged": False, **state}

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    @property
    def progress(self) -> tuple[str, float]:
        """What the stage does, in a word or two, and the fraction that is done."""
        raise NotImplementedError

    def best(self, module: Any) -> Channel | None:
        """A copy of the best channel that the stage has reached, if it has reached one."""
        raise NotImplementedError

    @property
    def at_milestone(self) -> bool:
        """Whether this epoch ended a piece of work that deserves a checkpoint."""
        return False

    def _finish(self, module: Any, value: float) -> None:
        self.state.update(finished=True, weights=weights_of(module.channel), validation=value)


class BestEpoch(Schedule):
    """Trains until validation stalls or `steps` gradients are spent, and keeps the epoch that validates best.

    If `only_if_better`, the start is a finished fit, and stays unless that epoch beats it beyond the noise.
    Otherwise the epoch stays, unless the start beats it beyond the noise. `state["kept"]` says if it did.
    """

    def __init__(
        self,
        validation: Validation,
        steps: int,
        tolerance: float,
        *,
        only_if_better: bool,
        patience: int = PATIENCE,
    ) -> None:
        super().__init__(curve=[], best=-math.inf, waited=0, reductions=0, steps=0)
        self.validation, self.steps, self.tolerance = validation, steps, tolerance
        self.only_if_better, self.patience = only_if_better, patience

    @property
    def progress(self) -> tuple[str, float]:
        activity = "tuning the bound" if self.validation.objective == "lower-bound" else "training"
        return activity, self.state["steps"] / self.steps

    def best(self, module: Any) -> Channel | None:
        if not self.state["curve"]:
            return None
        channel = module.channel.copy()
        channel.load_state_dict(self.state["weights"])
        return channel

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if "start" not in self.state:
            value, start = self._value(module.channel), weights_of(module.channel)
            self.state.update(start=start, weights=start, last_gain=value)

    def _value(self, channel: Channel) -> float:
        return self.validation.mean(self.validation.score(channel)).value

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        state, figures = self.state, (-float(module.loss), module.validation_figures[module.objective])
        train, value = trainer.strategy.broadcast(figures)
        state["steps"] += int(trainer.num_training_batches) * (lbfgs.STEP if module.method == "lbfgs" else 1)
        state["curve"].append([float(state["steps"]), train, value])
        gained = (value - state["last_gain"]) * self.validation.symbols.uses > _PROGRESS_BITS
        state.update({"last_gain": value, "waited": 0} if gained else {"waited": state["waited"] + 1})
        if value > state["best"]:
            state.update(best=value, weights=weights_of(module.channel))
        state["converged"] = trainer.strategy.broadcast(self._converged(trainer.optimizers[0], module.method))
        trainer.should_stop |= state["converged"] or state["steps"] >= self.steps

    def _converged(self, optimizer: Any, method: str) -> bool:
        state, curve = self.state, self.state["curve"]
        if method in BASELINES:  # their steps are so small that only the training figure can tell
            return len(curve) > 2 and abs(curve[-1][1] - curve[-3][1]) < self.tolerance
        if method == "lbfgs":
            # Where a finished fit has anything to gain, that shows at once.
            futile = self.only_if_better and state["waited"] == len(curve) >= PATIENCE // 2
            stalled = futile or state["waited"] >= self.patience
            return stalled or bool(lbfgs.progress(optimizer.memory) < self.tolerance)
        if state["waited"] >= PATIENCE // 2:
            state.update(waited=0, reductions=state["reductions"] + 1)
            optimizer.param_groups[0]["lr"] /= _RATE_DIVISOR
        return bool(state["reductions"] > _RATE_REDUCTIONS)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        state, channel, scores = self.state, module.channel, []
        for weights in state["start"], state["weights"]:
            channel.load_state_dict(weights)
            scores.append(self.validation.score(channel))
        start, trained = scores
        beats = self.validation.beats
        state["kept"] = beats(trained, start) if self.only_if_better else not beats(start, trained)
        if not state["kept"]:
            channel.load_state_dict(state["start"])
        self._finish(module, self.validation.mean(trained if state["kept"] else start).value)


class NearStart(BestEpoch):
    """From a start that may be better than all that the data can give: goes only as far as validates best.

    The best epoch fits some noise beside what has changed, and a part of the way to it has less of both.
    If `only_if_better`, or if the validation part is short, the start stays unless it is clearly beaten.
    """

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        start, trained, validation = self.state["start"], self.state["weights"], self.validation

        def go(share: float) -> np.ndarray:
            weights = {key: torch.lerp(values, trained[key], share) for key, values in start.items()}
            module.channel.load_state_dict(weights)
            return validation.score(module.channel)

        scores = {share: go(share) for share in _SHARES}
        best = max(scores, key=lambda share: validation.mean(scores[share]).value)
        is_trusted = not self.only_if_better and validation.symbols.uses >= _TRUSTED_USES
        self.state["kept"] = best > 0 if is_trusted else validation.beats(scores[best], scores[0])
        self._finish(module, validation.mean(go(best if self.state["kept"] else 0)).value)
