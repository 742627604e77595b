"""L-BFGS for a batch of independent problems, which takes a non-finite loss as a rejected step.

torch.optim.LBFGS has neither, and reads each line-search decision back from the device. Here every decision
is a mask, so all starts advance together and nothing leaves the device.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.backends import takes_kernel
from qsclearn.training import lbfgs_kernel

State = dict[str, Tensor]
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

STEP = 10  # evaluations in one step of the optimiser, which keeps Lightning's work on each step small
WINDOW = 20  # convergence is judged over this many evaluations
_HISTORY = 24  # pairs of moves and changes of the gradient
_FIRST_MOVE = 0.02  # of the point's length, before any curvature is known
_LONGEST_MOVE = 0.5  # of the point's length. The parameters' scale is arbitrary, so more only overshoots
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_LEAST_CURVATURE = 1e-10  # the cosine between a move and its change of the gradient, below which it is noise
_KERNEL_STATE = "point", "loss", "gradient", "scale", "length", "moves", "changes", "products"


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)


def _finite(loss: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    usable = (loss + gradient.sum(-1)).isfinite()
    return loss.where(usable, torch.inf), gradient.where(usable[:, None], 0)


def begin(point: Tensor, evaluate: Evaluate) -> State:
    """The state at `point` [problem, parameter]. Every entry but `count` has one row for each problem."""
    loss, gradient = _finite(*evaluate(point))
    problems, size = point.shape
    return {
        "point": point.clone(),
        "loss": loss,
        "gradient": gradient,
        "scale": _FIRST_MOVE * point.norm(dim=-1) / gradient.norm(dim=-1).clamp(min=1e-8),
        "length": torch.ones_like(loss),
        "moves": point.new_zeros(problems, _HISTORY, size),
        "changes": point.new_zeros(problems, _HISTORY, size),
        "products": point.new_zeros(problems, _HISTORY, _HISTORY),
        "earlier": point.new_full((problems, WINDOW), torch.inf),
        "count": torch.zeros((), dtype=torch.int64, device="cpu"),
    }


def select(state: State, rows: Tensor) -> State:
    return {key: value if key == "count" else value[rows] for key, value in state.items()}


def progress(state: State) -> Tensor:
    """How far each loss fell over the last WINDOW evaluations; infinite until there were that many."""
    return (state["earlier"].amax(-1) - state["loss"]).nan_to_num(0, posinf=torch.inf)


def _direction(state: State, oldest: int) -> Tensor:
    """The two-loop recursion, written as two triangular solves."""
    moves, changes = state["moves"], state["changes"]
    upper = state["products"].roll((-oldest, -oldest), (1, 2)).triu()
    curvature = upper.diagonal(dim1=1, dim2=2)
    curvature.masked_fill_(curvature == 0, 1)  # an empty slot
    row = state["gradient"][:, None]
    first = torch.linalg.solve_triangular(
        upper.mT, (row @ moves.mT).roll(-oldest, 2), upper=False, left=False
    )
    row = state["scale"][:, None, None] * (row - first.roll(oldest, 2) @ changes)
    rest = curvature[:, None] * first - (row @ changes.mT).roll(-oldest, 2)
    second = torch.linalg.solve_triangular(upper, rest, upper=True, left=False)
    return -(row + second.roll(oldest, 2) @ moves)[:, 0]


@torch.no_grad()
def advance(state: State, evaluate: Evaluate) -> None:
    """One evaluation for each problem: its trial point is accepted, or its next step is shortened."""
    count = int(state["count"])
    state["earlier"][:, count % WINDOW] = state["loss"]
    step = _advance_compiled if takes_kernel(state["point"]) else _advance_in_torch
    step(state, evaluate, count % _HISTORY)
    state["count"] = state["count"] + 1


def _advance_compiled(state: State, evaluate: Evaluate, slot: int) -> None:
    state.update({key: state[key].contiguous() for key in _KERNEL_STATE})
    arrays, move = tuple(state[key].numpy() for key in _KERNEL_STATE), torch.empty_like(state["point"])
    lbfgs_kernel.propose(arrays, slot, _LONGEST_MOVE, move.numpy(), np.empty(_HISTORY))
    trial = tuple(part.contiguous().numpy() for part in (move, *evaluate(state["point"] + move)))
    lbfgs_kernel.accept(arrays, slot, (_SUFFICIENT_DECREASE, _LEAST_CURVATURE), trial)


def _advance_in_torch(state: State, evaluate: Evaluate, slot: int) -> None:
    point, length = state["point"], state["length"]
    move = length[:, None] * _direction(state, slot)
    move = move * (_LONGEST_MOVE * point.norm(dim=-1) / move.norm(dim=-1)).clamp(max=1)[:, None]
    move = move.nan_to_num(0, 0, 0)
    derivative, trial = _dot(state["gradient"], move), point + move
    loss, gradient = _finite(*evaluate(trial))
    change = gradient - state["gradient"]
    curvature = _dot(move, change)
    accepted = loss < state["loss"] + _SUFFICIENT_DECREASE * derivative.clamp(max=0)
    square = _dot(change, change)
    learned = accepted & (curvature > _LEAST_CURVATURE * (square * _dot(move, move)).sqrt())

    state["moves"][:, slot] = move * learned[:, None]
    state["changes"][:, slot] = change = change * learned[:, None]
    state["products"][:, slot] = 0
    state["products"][:, :, slot] = (change[:, None] @ state["moves"].mT)[:, 0]
    state["scale"] = torch.where(learned, curvature / square, state["scale"])
    shorter = (derivative / (2 * (state["loss"] + derivative - loss))).nan_to_num(0.1).clamp(0.1, 0.5)
    state["length"] = torch.where(learned, 1.0, length * torch.where(accepted, 2.0, shorter))
    state["loss"] = loss.where(accepted, state["loss"])
    state["point"] = trial.where(accepted[:, None], point)
    state["gradient"] = gradient.where(accepted[:, None], state["gradient"])


class LBFGS(torch.optim.Optimizer):
    """The same method as a torch optimiser. A step is `evaluations` gradients, on one batch.

    Attributes:
        evaluate: if set, it takes the place of the closure after a step's first evaluation.
    """

    evaluate: Evaluate | None = None

    def __init__(self, parameters: Iterable[Tensor], evaluations: int = STEP) -> None:
        super().__init__(parameters, {"evaluations": evaluations, "lr": 1.0})  # callbacks expect an "lr"

    @property
    def _parameters(self) -> list[Any]:
        return self.param_groups[0]["params"]

    @property
    def memory(self) -> State:
        return self.state[self._parameters[0]]

    def state_dict(self) -> dict[str, Any]:
        # Kept apart from "state", whose tensors torch would cast and move, `count` included.
        return {**super().state_dict(), "state": {}, "memory": dict(self.memory)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.memory.update(state_dict["memory"])

    def _point(self) -> Tensor:
        return torch.cat([parameter.flatten() for parameter in self._parameters]).double()[None]

    def _place(self, point: Tensor) -> None:
        pieces = point[0].split([parameter.numel() for parameter in self._parameters])
        for parameter, values in zip(self._parameters, pieces, strict=True):
            parameter.copy_(values.view_as(parameter))

    def _read(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [problem] and gradient [problem, parameter], after the closure gave `loss`."""
        return loss.detach()[None], torch.cat([p.grad.flatten() for p in self._parameters]).double()[None]

    def through(self, closure: Callable[[], Any], point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the gradient that `closure` gives with the parameters at `point`."""
        self._place(point)
        with torch.enable_grad():
            loss = closure()
        return self._read(loss)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        evaluate: Evaluate = partial(self.through, closure)
        memory, device = self.memory, self._parameters[0].device
        if not memory:
            memory.update(begin(self._point(), evaluate))
        # Lightning moves an optimiser's state as a whole, and the counter must stay on the host.
        memory.update({key: value.to("cpu" if key == "count" else device) for key, value in memory.items()})
        for _ in range(self.param_groups[0]["evaluations"]):
            advance(memory, evaluate)
            evaluate = self.evaluate or evaluate
        self._place(memory["point"])
        return memory["loss"].min()
