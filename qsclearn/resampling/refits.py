"""Records like the one that a model was trained on, and the model's refits to them."""

from dataclasses import replace
from warnings import warn

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.channels.trajectories import Memory
from qsclearn.errors import InputError
from qsclearn.fitting.result import FitResult
from qsclearn.rates.scales import steps_of
from qsclearn.rates.surface import Surface
from qsclearn.records.layout import Layout
from qsclearn.records.symbols import Symbols, compact, joined
from qsclearn.training import lbfgs
from qsclearn.training.newton import Newton

_NEGLIGIBLE_BITS = 0.02  # of the whole record, over a window of evaluations. One standard error is 0.7
_MOST_EVALUATIONS = 3000


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _by_newton(surface: Surface) -> bool:
    """For a user's own parameters, whose units and ranges L-BFGS doesn't know."""
    scales = np.abs(steps_of(surface, surface.point()))
    newton = Newton(scales, _NEGLIGIBLE_BITS, _MOST_EVALUATIONS, hold_readout=False)
    for _ in range(_MOST_EVALUATIONS // (len(scales) + 1)):
        newton.advance(surface)
        if newton.state["converged"]:
            return True
    return False


def maximise_likelihood(channel: Channel, symbols: Symbols, learn_start: bool) -> bool:
    """Train the channel in place. Says whether that converged."""
    if own_model(channel) is not None:
        return _by_newton(Surface(channel, symbols))
    parameters = [each for each in channel.trained_parameters(learn_start) if each.requires_grad]
    if not parameters:
        raise InputError("The model has no parameters that require a gradient, so it can't be refitted.")
    views = [_real(each.detach()) for each in parameters]
    optimiser = lbfgs.LBFGS(views)

    def closure() -> Tensor:
        loss = -channel.distribution().log_probability(symbols) / symbols.uses
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for view, gradient in zip(views, gradients, strict=True):
            view.grad = _real(gradient)
        return loss

    for _ in range(_MOST_EVALUATIONS // lbfgs.STEP):
        optimiser.step(closure)
        if float(lbfgs.progress(optimiser.memory)) * symbols.uses < _NEGLIGIBLE_BITS:
            return True
    return False


def drawn_counts(memory: Memory, shots: Symbols, rng: np.random.Generator) -> Symbols:
    """Counted outputs for counted inputs, without ever expanding them: each use splits a count further."""
    assert shots.weights is not None
    parts = []
    for length in np.unique(shots.lengths):
        rows = np.flatnonzero(shots.lengths == length)
        uses = shots.offsets[rows, None] + np.arange(length)
        # Rows that differ only in their outputs are one setting.
        settings = np.hstack([shots.x[uses], shots.y[uses] == shots.outputs])
        settings, which = np.unique(settings, axis=0, return_inverse=True)
        counts = np.bincount(which, shots.weights[rows]).astype(np.int64)
        x, is_gap = np.hsplit(settings, 2)
        y, state = np.zeros(x.shape, compact(shots.outputs + 1)), np.tile(memory.start, (len(x), 1))
        for use in range(length):
            following = np.empty((len(x), shots.outputs, len(memory.start)))
            for symbol in np.unique(x[:, use]):
                here = x[:, use] == symbol
                following[here] = np.tensordot(state[here], memory.tensor[symbol], (1, 2))
            chances = (following @ memory.trace).clip(0)
            split = rng.multinomial(counts, chances / chances.sum(1, keepdims=True))
            row, output = np.nonzero(split * (chances > 0))
            counts, state = split[row, output], following[row, output] / chances[row, output, None]
            x, y, is_gap = x[row], y[row], is_gap[row]
            y[:, use] = np.where(is_gap[:, use], shots.outputs, output)
        lengths = np.full(len(x), length)
        parts.append(Symbols(x.ravel(), y.ravel(), lengths, counts * 1.0, shots.inputs, shots.outputs))
    return joined(parts)


class Refits:
    """Refits of a result's likelihood model. A result keeps only its test part, which gives the layout."""

    def __init__(self, result: FitResult) -> None:
        self.channel, self.test = result.likelihood_channel, result.described_part
        self.layout = self.channel.metadata.layout or Layout()
        self.is_shots, self.uses = bool(self.layout.shots) or self.test.is_shots, result.n_train
        if result.scoring == "rolling":
            self.uses += result.n_validation + result.n_test
        if not len(self.test):
            raise InputError(
                "The run's folder lacks its test part and its record, so their layout is unknown. Put the "
                "record back where config.yaml names it, or fit it again."
            )
        # Shots are often designed, place by place, and their own inputs show that best.
        self.source = None if self.is_shots else self.channel.source
        if self.source is None and len(np.unique(self.test.x)) < self.channel.inputs:
            warn(
                "The refits reuse the inputs of the test part, which lacks some. What the model says of "
                "those gets too small an error.",
                stacklevel=3,
            )

    def _repeated(self, rng: np.random.Generator) -> Symbols:
        """The test part's sequences, repeated to the length of the training part."""
        test = self.test
        if test.weights is not None:
            shots = round(test.weights.sum() * self.uses / test.uses)
            return test.reweighted(rng.multinomial(shots, test.weights / test.weights.sum()))
        if self.is_shots:
            rows = np.resize(rng.permutation(len(test.lengths)), round(self.uses / test.lengths.mean()))
            return test.gather(test.offsets[rows], test.lengths[rows], None)
        repeated = joined([test] * -(-self.uses // len(test))).between(0, self.uses)
        lengths = np.array([self.uses]) if len(test.lengths) == 1 else repeated.lengths
        return replace(repeated, lengths=lengths)

    @torch.no_grad()
    def record(self, rng: np.random.Generator) -> Symbols:
        like = self._repeated(rng)
        if like.weights is not None and like.samples is None:
            return drawn_counts(Memory(self.channel), like, rng)
        if like.weights is not None:
            rows = np.repeat(np.arange(len(like.lengths)), like.weights.astype(np.int64))
            like = like.gather(like.offsets[rows], like.lengths[rows], None)
        x = like.x
        if self.source is not None:
            x = self.layout.with_pilots(self.source.sample(like.lengths, rng), like.lengths)[0]
        drawn = self.channel.distribution().sample(x, like.lengths, rng)
        is_gap = (like.y == like.outputs) & ~self.channel.metadata.coding.losses(like)
        y = drawn.y.astype(compact(drawn.outputs + 1))
        y[is_gap] = drawn.outputs
        lost = None if drawn.lost is None else drawn.lost & ~is_gap
        return replace(drawn, y=y, lost=lost)

    def refit(self, rng: np.random.Generator) -> tuple[Channel, bool]:
        """A refit, and whether it converged. It lacks the fit's warnings, which were given once."""
        channel = self.channel.copy()
        channel.metadata = replace(channel.metadata, cautions=())
        return channel, maximise_likelihood(channel, self.record(rng), self.is_shots)
