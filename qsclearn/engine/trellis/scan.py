"""The back end in plain torch, for CUDA. It reads nothing back from the device.

The messages are found without autograd. With them held fixed, the likelihood is `alpha' M_t beta` at every
use t, so one batched step over all uses gives the gradients and the posteriors.

Sequences run side by side, and so do the pieces of a long one if states times phases are at most
`messages.MOST_DENSE_STATES`. A gradient on one long binary sequence takes 0.04 operations a use with 8 states
and 0.3 with 64. Larger trellises leave room for few pieces: 6 operations a use with 256 states of four
inputs, 17 for 16-QAM with 128 phases, and 44 with no pieces. Expect the compiled back end to be faster there.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.trellis.chunks import Chunk, Samples
from qsclearn.engine.trellis.graph import LEAST_OVERLAP, Graph
from qsclearn.engine.trellis.messages import Transition, indices, move_phase, recursion
from qsclearn.engine.trellis.tables import Tables

# The numbers in a chunk's largest tensor: 32 MB. A gradient holds about a dozen such tensors.
_MOST_NUMBERS = 1 << 22


class _Group(NamedTuple):
    """The uses of a chunk that share a layer."""

    layer: int
    uses: np.ndarray
    factors: Tensor  # [uses, E, P]: prior times metric, over exp(reference)
    references: Tensor


class Scan:
    """A `Backend` for any device. Its messages are `[states, P]`."""

    def __init__(self, graph: Graph, tables: Tables) -> None:
        self._graph, self._tables = graph, tables
        self._edges = [indices(layer.edges.T, tables.means) for layer in graph.layers]

    def costs(self) -> tuple[float, float]:
        _, phases, dimensions = self._tables.means.shape
        width = phases * max(dimensions, len(self._tables.steps) / self._graph.inputs)
        sizes = [len(layer.edges) * width / _MOST_NUMBERS for layer in self._graph.layers]
        return sizes[-1], sum(sizes[:-1])

    def forward(self, chunk: Chunk, samples: Samples, alpha: Tensor | None) -> tuple[Tensor, Tensor]:
        _, terms, alpha = self._alphas(chunk, self._groups(chunk, samples, self._tables), alpha)
        return terms, alpha

    def gradients(
        self, chunk: Chunk, samples: Samples, alpha: Tensor | None, beta: Tensor | None
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        # Inner hooks that do nothing keep these short-lived tensors out of an enclosing checkpoint.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            leaves = [tensor.detach().requires_grad_() for tensor in (*samples[:2], *self._tables)]
            tables = Tables(*leaves[2:])
            groups = self._groups(chunk, Samples(leaves[0], leaves[1], samples.present), tables)
            terms, joints, beta = self._joints(chunk, groups, tables, alpha, beta)
            total = terms.new_zeros(())
            for group, joint in zip(groups, joints, strict=True):
                overlaps = joint.sum((1, 2))
                logs = torch.where(overlaps > LEAST_OVERLAP, overlaps, 1.0).log()
                total = total + logs @ indices(chunk.weights[group.uses], logs)
            gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
        return terms, list(gradients), beta

    def marginals(
        self, chunk: Chunk, samples: Samples, alpha: Tensor | None, beta: Tensor | None, of_phase: bool
    ) -> tuple[Tensor, Tensor]:
        graph, groups = self._graph, self._groups(chunk, samples, self._tables)
        terms, joints, beta = self._joints(chunk, groups, self._tables, alpha, beta)
        result = terms.new_zeros(len(terms), graph.phases if of_phase else graph.inputs)
        for group, joint in zip(groups, joints, strict=True):
            if of_phase:
                result[indices(group.uses, result)] = joint.sum(1)
            else:
                result.index_add_(1, self._edges[group.layer][2] % graph.inputs, joint.sum(2))
        return result / result.sum(1, keepdim=True).clamp_min(LEAST_OVERLAP), beta

    def _groups(self, chunk: Chunk, samples: Samples, tables: Tables) -> list[_Group]:
        layers, groups = np.minimum(chunk.positions[:-1], len(self._edges) - 1), []
        for index in np.unique(layers).tolist():
            layer, uses = self._graph.layers[index], np.flatnonzero(layers == index)
            known = indices(chunk.known[uses if self._graph.given_inputs else uses[:1], None], samples.z)
            branches = known + layer.stride * torch.arange(layer.rows, device=known.device)
            selected = indices(uses, known)
            metrics, references = _metrics(tables, branches, Samples(*(part[selected] for part in samples)))
            if (chunk.pilots[uses] >= 0).any():
                sent = indices(chunk.pilots[uses, None], known)
                metrics = metrics * ((sent < 0) | (branches % self._graph.inputs == sent))[..., None]
            _, _, rows, priors = self._edges[index]
            factors = metrics[:, rows] * tables.priors[known + priors][..., None]
            groups.append(_Group(index, uses, factors, references))
        return groups

    def _transition(self, index: int, forward: bool) -> Transition:
        layer, (origins, targets, _, _) = self._graph.layers[index], self._edges[index]
        ends = (origins, targets, layer.after) if forward else (targets, origins, layer.before)
        steps = self._tables.steps if self._graph.phases > 1 else None
        return Transition(*ends, steps, forward, self._graph.least)

    def _alphas(
        self, chunk: Chunk, groups: list[_Group], carried: Tensor | None
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The messages before each group's uses, all terms, and the message after the chunk."""
        start, count = self._tables.start, len(chunk.known)
        terms, alphas, outputs = start.new_empty(count), [], {}
        if carried is not None:
            outputs[-1] = np.array([-1]), carried[None]
        for group in groups:
            positions, repeats = chunk.positions[group.uses], group.layer == len(self._edges) - 1
            firsts = np.flatnonzero((positions == group.layer) | (group.uses == 0))
            shape = len(firsts), self._graph.layers[group.layer].before, self._graph.phases
            starts = (start[:, None] if group.layer == 0 else start.new_zeros(())).expand(shape).clone()
            needs = np.where(positions[firsts] > 0, group.uses[firsts] - 1, count + 1)
            _fill(starts, needs, [outputs.get(-1), outputs.get(group.layer - 1 if group.layer else -1)])
            before, after, logs = self._run(group, group.factors.detach(), firsts, starts, True, repeats)
            terms[indices(group.uses, terms)] = logs + group.references
            alphas.append(before)
            outputs[group.layer] = group.uses, after
        last = min(int(chunk.positions[-2]), len(self._edges) - 1)
        return alphas, terms, outputs[last][1][-1].clone()

    def _betas(
        self, chunk: Chunk, groups: list[_Group], carried: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        """The messages after each group's uses, and the message before the chunk."""
        count, betas, outputs = len(chunk.known), [], {}
        if carried is not None:
            outputs[-1] = np.array([count]), carried[None]
        for group in reversed(groups):
            uses, repeats = group.uses[::-1], group.layer == len(self._edges) - 1
            closes = chunk.positions[uses + 1] == 0
            firsts = np.flatnonzero(closes | (uses == count - 1) | (not repeats))
            shape = len(firsts), self._graph.layers[group.layer].after, self._graph.phases
            starts = group.references.new_ones(shape)
            needs = np.where(closes[firsts], count + 1, uses[firsts] + 1)
            _fill(starts, needs, [outputs.get(-1), outputs.get(group.layer + 1)])
            before, after, _ = self._run(
                group, group.factors.detach().flip(0), firsts, starts, False, repeats
            )
            betas.append(before.flip(0))
            outputs[group.layer] = group.uses, after.flip(0)
        first = min(int(chunk.positions[0]), len(self._edges) - 1)
        return betas[::-1], outputs[first][1][0].clone()

    def _run(
        self, group: _Group, factors: Tensor, firsts: np.ndarray, starts: Tensor, forward: bool, repeats: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        transition = self._transition(group.layer, forward)
        if repeats:
            return recursion(transition, factors, firsts, starts)
        return starts, *transition.advance(starts, factors)

    def _joints(
        self, chunk: Chunk, groups: list[_Group], tables: Tables, alpha: Tensor | None, beta: Tensor | None
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """The terms, each group's unscaled posteriors `[uses, E, P]`, and the message before the chunk."""
        alphas, terms, _ = self._alphas(chunk, groups, alpha)
        betas, beta = self._betas(chunk, groups, beta)
        joints = []
        for group, before, after in zip(groups, alphas, betas, strict=True):
            origins, targets, _, _ = self._edges[group.layer]
            if group.layer == 0:
                opens = indices(chunk.positions[group.uses] == 0, before)
                before = torch.where(opens[:, None, None], tables.start[:, None], before)
            after = move_phase(after, tables.steps if self._graph.phases > 1 else None, forward=False)
            joints.append(before[:, origins] * group.factors * after[:, targets])
        return terms, joints, beta


def _fill(starts: Tensor, needs: np.ndarray, outputs: list[tuple[np.ndarray, Tensor] | None]) -> None:
    """Set `starts[i]` to the message that use `needs[i]` put out, wherever `outputs` has that use."""
    for uses, messages in filter(None, outputs):
        _, wanting, giving = np.intersect1d(needs, uses, return_indices=True)
        if len(wanting):
            starts[indices(wanting, starts)] = messages[indices(giving, starts)]


def _metrics(tables: Tables, branches: Tensor, samples: Samples) -> tuple[Tensor, Tensor]:
    """The metrics `[n, rows, P]` of `branches[n or 1, rows]` over exp(reference), and the references."""
    errors = samples.z[:, None, None] - tables.means[branches]
    exponents = (tables.curvatures[branches][..., None, None] * errors * errors).sum(-1)
    exponents = exponents + tables.heights[branches][..., None]
    references = torch.maximum(exponents.amax((1, 2)), samples.log_floors).detach()
    shift = references.nan_to_num(neginf=0.0)
    metrics = (exponents - shift[:, None, None]).exp() + (samples.log_floors - shift).exp()[:, None, None]
    return torch.where(samples.present[:, None, None], metrics, 1.0), references.where(samples.present, 0.0)
