"""L-BFGS for a batch of independent problems, which takes a non-finite loss as a rejected step.

torch.optim.LBFGS has neither, and reads each line-search decision back from the device. Here every decision
is a mask, so all starts advance together and nothing leaves the device.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

State = dict[str, Tensor]
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

EPOCH = 10  # evaluations between two looks at the progress; a step on TensorBoard's axis
WINDOW = 20  # convergence is judged over this many evaluations
_HISTORY = 24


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
        "point": point,
        "loss": loss,
        "gradient": gradient,
        "scale": 0.02 * point.norm(dim=-1) / gradient.norm(dim=-1).clamp(min=1e-8),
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
    slot, point, length = count % _HISTORY, state["point"], state["length"]
    move = length[:, None] * _direction(state, slot)
    # The parameters' own scale is arbitrary, so a longer step than this only overshoots.
    move = move * (0.5 * point.norm(dim=-1) / move.norm(dim=-1)).clamp(max=1)[:, None]
    move = move.nan_to_num(0, 0, 0)
    slope, trial = _dot(state["gradient"], move), point + move
    loss, gradient = _finite(*evaluate(trial))
    change = gradient - state["gradient"]
    curvature = _dot(move, change)
    accepted = loss < state["loss"] + 1e-4 * slope.clamp(max=0)
    square = _dot(change, change)
    learned = accepted & (curvature > 1e-10 * (square * _dot(move, move)).sqrt())

    state["moves"][:, slot] = move * learned[:, None]
    state["changes"][:, slot] = change = change * learned[:, None]
    state["products"][:, slot] = 0
    state["products"][:, :, slot] = (change[:, None] @ state["moves"].mT)[:, 0]
    state["scale"] = torch.where(learned, curvature / square, state["scale"])
    shorter = (slope / (2 * (state["loss"] + slope - loss))).nan_to_num(0.1).clamp(0.1, 0.5)
    state["length"] = torch.where(learned, 1.0, length * torch.where(accepted, 2.0, shorter))
    state["earlier"][:, count % WINDOW] = state["loss"]
    state["loss"] = loss.where(accepted, state["loss"])
    state["point"] = trial.where(accepted[:, None], point)
    state["gradient"] = gradient.where(accepted[:, None], state["gradient"])
    state["count"] = state["count"] + 1


class LBFGS(torch.optim.Optimizer):
    """The same method as a torch optimiser. A step calls the closure `evaluations` times, on one batch."""

    def __init__(self, parameters: Iterable[Tensor], evaluations: int = EPOCH) -> None:
        super().__init__(parameters, {"evaluations": evaluations})

    @property
    def memory(self) -> State:
        return self.state[self.param_groups[0]["params"][0]]

    def state_dict(self) -> dict[str, Any]:
        # Kept apart from "state", whose tensors torch would cast and move, `count` included.
        return {**super().state_dict(), "state": {}, "memory": dict(self.memory)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.memory.update(state_dict["memory"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        (group,) = self.param_groups
        parameters, memory = group["params"], self.memory

        def place(point: Tensor) -> None:
            for parameter, values in zip(
                parameters, point[0].split([p.numel() for p in parameters]), strict=True
            ):
                parameter.copy_(values.view_as(parameter))

        def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
            place(point)
            with torch.enable_grad():
                loss = closure()
            return loss.detach()[None], torch.cat([p.grad.flatten() for p in parameters]).double()[None]

        point = torch.cat([parameter.flatten() for parameter in parameters]).double()[None]
        if not memory:
            memory.update(begin(point, evaluate))
        # Lightning moves an optimiser's state as a whole, and the counter must stay on the host.
        memory.update(
            {key: value.to("cpu" if key == "count" else point.device) for key, value in memory.items()}
        )
        for _ in range(group["evaluations"]):
            advance(memory, evaluate)
        place(memory["point"])
        return memory["loss"][0]
