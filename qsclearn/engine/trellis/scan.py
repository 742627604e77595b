"""The back end in plain torch, for CUDA. It reads nothing back from the device.

The messages are found without autograd. With them held fixed, the likelihood is `alpha' M_t beta` at every
use t, so one batched step over all uses gives the gradients and the posteriors.

Sequences run side by side, and so do the pieces of a long one if states times hidden values are at most
`messages.MOST_DENSE_STATES`. Larger trellises leave room for few pieces or none, and take several operations
a use.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.trellis.chunks import Samples
from qsclearn.engine.trellis.graph import LEAST_OVERLAP, Graph
from qsclearn.engine.trellis.messages import Transition, recursion
from qsclearn.engine.trellis.plan import CARRIED, Group, Plan
from qsclearn.engine.trellis.tables import Tables

# The numbers in a chunk's largest tensor: 268 MB. A gradient holds up to a dozen such tensors.
MOST_NUMBERS = 1 << 25


class _Weighted(NamedTuple):
    """A group of uses, with what their samples say."""

    group: Group
    factors: Tensor  # [uses, E, H]: prior times metric, over exp(reference)
    references: Tensor


class Scan:
    """A `Backend` for any device. Its messages are `[states, H]`, and it takes each chunk as a `Plan`."""

    def __init__(self, graph: Graph, tables: Tables) -> None:
        self._graph, self._tables = graph, tables
        self._moves = tables.moves if graph.hidden > 1 else None

    def costs(self) -> tuple[float, float]:
        _, hidden, dimensions = self._tables.means.shape
        width = hidden * dimensions
        sizes = [len(layer.edges) * width / MOST_NUMBERS for layer in self._graph.layers]
        return sizes[-1], sum(sizes[:-1])

    def forward(self, chunk: Plan, samples: Samples, alpha: Tensor | None) -> tuple[Tensor, Tensor]:
        _, terms, alpha = self._alphas(chunk, self._weighted(chunk, samples, self._tables), alpha)
        return terms, alpha

    def gradients(
        self, chunk: Plan, samples: Samples, alpha: Tensor | None, beta: Tensor | None
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        # Inner hooks that do nothing keep these short-lived tensors out of an enclosing checkpoint.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            leaves = [tensor.detach().requires_grad_() for tensor in (*samples[:2], *self._tables)]
            tables = Tables(*leaves[2:])
            groups = self._weighted(chunk, samples._replace(z=leaves[0], log_floors=leaves[1]), tables)
            terms, joints, beta = self._joints(chunk, groups, tables, alpha, beta)
            total = terms.new_zeros(())
            for group, joint in zip(chunk.groups, joints, strict=True):
                overlaps = joint.sum((1, 2))
                logs = torch.where(overlaps > LEAST_OVERLAP, overlaps, 1.0).log()
                total = total + logs @ chunk.weights[group.uses]
            gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
        return terms, list(gradients), beta

    def marginals(
        self, chunk: Plan, samples: Samples, alpha: Tensor | None, beta: Tensor | None, of_hidden: bool
    ) -> tuple[Tensor, Tensor]:
        graph, groups = self._graph, self._weighted(chunk, samples, self._tables)
        terms, joints, beta = self._joints(chunk, groups, self._tables, alpha, beta)
        result = terms.new_zeros(len(terms), graph.hidden if of_hidden else graph.inputs)
        for group, joint in zip(chunk.groups, joints, strict=True):
            if of_hidden:
                result[group.uses] = joint.sum(1)
            else:
                result[group.uses] = joint.sum(2)[:, group.by_input].sum(2)
        return result / result.sum(1, keepdim=True).clamp_min(LEAST_OVERLAP), beta

    def _weighted(self, plan: Plan, samples: Samples, tables: Tables) -> list[_Weighted]:
        groups = []
        for group in plan.groups:
            layer, known = self._graph.layers[group.layer], group.known
            branches = known + layer.stride * torch.arange(layer.rows, device=known.device)
            metrics, references = _metrics(tables, branches, Samples(*(part[group.uses] for part in samples)))
            if plan.pilots is not None:
                sent = plan.pilots[group.uses, None]
                metrics = metrics * ((sent < 0) | (branches % self._graph.inputs == sent))[..., None]
            _, _, rows, priors = group.edges
            factors = metrics[:, rows] * tables.priors[known + priors][..., None]
            groups.append(_Weighted(group, factors, references))
        return groups

    def _alphas(
        self, plan: Plan, groups: list[_Weighted], carried: Tensor | None
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The messages before each group's uses, all terms, and the message after the chunk."""
        start, outputs = self._tables.start, {} if carried is None else {CARRIED: carried[None]}
        terms, alphas = start.new_empty(len(plan.weights)), []
        for group, factors, references in groups:
            shape = group.forward.stretches, self._graph.layers[group.layer].before, self._graph.hidden
            starts = (start if group.layer == 0 else start.new_zeros(())).expand(shape).clone()
            before, outputs[group.layer], logs = self._run(group, True, factors.detach(), starts, outputs)
            terms[group.uses] = logs + references
            alphas.append(before)
        return alphas, terms, outputs[plan.last][-1].clone()

    def _betas(
        self, plan: Plan, groups: list[_Weighted], carried: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        """The messages after each group's uses, and the message before the chunk."""
        betas, outputs = [], {} if carried is None else {CARRIED: carried[None]}
        for group, factors, _ in reversed(groups):
            shape = group.backward.stretches, self._graph.layers[group.layer].after, self._graph.hidden
            starts = self._tables.start.new_ones(shape)
            before, after, _ = self._run(group, False, factors.detach().flip(0), starts, outputs)
            betas.append(before.flip(0))
            outputs[group.layer] = after.flip(0)
        return betas[::-1], outputs[plan.first][0].clone()

    def _run(
        self, group: Group, forward: bool, factors: Tensor, starts: Tensor, outputs: dict[int, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One direction through a group. `outputs` has the messages that each earlier group put out."""
        route = group.forward if forward else group.backward
        for origin, wanting, giving in route.fills:
            starts[wanting] = outputs[origin][giving]
        origins, targets, _, _ = group.edges
        reads, adds = (origins, group.by_target) if forward else (targets, group.by_origin)
        transition = Transition(reads, adds, self._moves, forward, self._graph.least)
        if route.schedule is not None:
            return recursion(transition, factors, route.schedule, starts)
        return starts, *transition.advance(starts, factors)

    def _joints(
        self, plan: Plan, groups: list[_Weighted], tables: Tables, alpha: Tensor | None, beta: Tensor | None
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """The terms, each group's unscaled posteriors `[uses, E, H]`, and the message before the chunk."""
        alphas, terms, _ = self._alphas(plan, groups, alpha)
        betas, beta = self._betas(plan, groups, beta)
        joints = []
        for (group, factors, _), before, after in zip(groups, alphas, betas, strict=True):
            origins, targets, _, _ = group.edges
            if group.layer == 0:
                before = torch.where(group.opens[:, None, None], tables.start, before)
            if self._graph.hidden > 1:
                after = after @ tables.moves.T
            joints.append(before[:, origins] * factors * after[:, targets])
        return terms, joints, beta


def _metrics(tables: Tables, branches: Tensor, samples: Samples) -> tuple[Tensor, Tensor]:
    """The metrics `[n, rows, H]` of `branches[n or 1, rows]` over exp(reference), and the references."""
    errors = samples.z[:, None, None] - tables.means[branches]
    exponents = (tables.curvatures[branches][..., None] * errors * errors).sum(-1)
    exponents = exponents + tables.heights[branches]
    references = torch.maximum(exponents.amax((1, 2)), samples.log_floors).detach()
    shift = references.nan_to_num(neginf=0.0)
    metrics = (exponents - shift[:, None, None]).exp() + (samples.log_floors - shift).exp()[:, None, None]
    absent = 1 - samples.watched[:, None] * tables.arrivals[branches]
    metrics = torch.where(samples.present[:, None, None], metrics, absent[..., None])
    return metrics, references.where(samples.present, 0.0)
