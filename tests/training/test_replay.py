"""Gradients from a CUDA graph are those of plain torch. Without a GPU, a tape of operations is the graph."""

import copy
import gc
import weakref
from contextlib import nullcontext

import pytest
import torch
from engine_support import cuda
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import qsclearn
from qsclearn.checking import cases
from qsclearn.engine import pieces
from qsclearn.engine.backends import torch_path
from qsclearn.training import graphs, probe, replay
from qsclearn.training.replay import Replay


class Tape(TorchDispatchMode):
    """Like a graph, it runs no Python again, and writes each result where it was first written."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_view = function.is_view or function.overloadpacket is torch.ops.aten._unsafe_view
        if not is_view and torch.Tag.inplace_view not in function.tags:
            aliases = tree_map_only(torch.Tensor, torch.detach, (args, kwargs or {}, result))
            self.steps.append((function, *aliases))
        return result

    @torch.no_grad()
    def replay(self):
        for function, args, kwargs, result in self.steps:
            for old, new in zip(tree_leaves(result), tree_leaves(function(*args, **kwargs)), strict=True):
                if isinstance(old, torch.Tensor):
                    old.data.copy_(new)


def taped(work):
    with Tape() as tape:
        work()
    return tape.replay


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=cuda)])
def device(request, monkeypatch):
    if request.param == "cpu":
        monkeypatch.setattr(graphs, "_has_graphs", lambda device: True)
        monkeypatch.setattr(graphs, "_captured", taped)
        monkeypatch.setattr(graphs, "_on_a_side_stream", nullcontext)
        monkeypatch.setattr(graphs, "_sync_debug_mode", nullcontext)
    with torch_path():
        yield request.param


@pytest.fixture
def recordings(monkeypatch):
    """Whether each attempt gave a graph."""
    found, recorded = [], graphs.recorded

    def watched(*arguments):
        graph = recorded(*arguments)
        found.append(graph is not None)
        return graph

    monkeypatch.setattr(graphs, "recorded", watched)
    return found


class Branching(nn.Module):
    """batch * w**2 for a positive w, and otherwise w**3. It counts the times that its Python runs."""

    def __init__(self, device):
        super().__init__()
        self.w, self.unused = (nn.Parameter(torch.ones((), device=device)) for _ in range(2))
        self.calls = 0

    def forward(self, batch):
        self.calls += 1
        return batch * self.w**2 if self.w > 0 else self.w**3

    def at(self, evaluate, w, batch=1):
        self.w.data.fill_(w)
        self.zero_grad()
        loss, total = evaluate(self, lambda: self(batch), batch)
        total.backward()
        assert self.unused.grad is None
        return loss.item(), self.w.grad.item()


def test_a_replay_follows_the_parameters_and_runs_no_python(device):
    module, evaluate = Branching(device), Replay()
    assert [module.at(evaluate, w) for w in (1, 2)] == [(1, 2), (4, 4)]
    module.calls = 0
    assert [module.at(evaluate, w) for w in (3, 4)] == [(9, 6), (16, 8)] and module.calls == 0
    assert module.at(copy.deepcopy(evaluate), 5) == (25, 10)


def test_a_wrong_branch_is_never_used_and_a_lasting_change_is_recorded(device, recordings):
    module, evaluate = Branching(device), Replay()
    assert [module.at(evaluate, w) for w in (1, 2, -1, 3)] == [(1, 2), (4, 4), (-1, 3), (9, 6)]
    assert recordings == [True]
    assert [module.at(evaluate, -2) for _ in range(5)] == [(-8, 12)] * 5
    assert recordings == [True, True]


def test_another_batch_or_a_replaced_parameter_gets_another_graph(device, recordings):
    module, evaluate = Branching(device), Replay()
    assert [module.at(evaluate, 1, batch)[0] for batch in (1, 2, 3, 3, 3, 4, 4)] == [1, 2, 3, 3, 3, 4, 4]
    assert len(recordings) == 2
    module.w = nn.Parameter(module.w.detach().clone())
    assert module.at(evaluate, 2, 4) == (16, 16)


KINDS = [pytest.param(case, False, id=case.name) for case in cases.SMALL if "cvxpylayers" not in case.name]
SWEPT = [pytest.param(case, True, id=f"swept {case.name}") for case in cases.SMALL if "readout" in case.name]


@pytest.mark.parametrize(("case", "swept"), KINDS + SWEPT)
def test_every_kind_replays_to_the_last_bit(device, recordings, monkeypatch, case, swept):
    if swept:
        monkeypatch.setattr(pieces, "LARGE", 1)
        monkeypatch.setattr(pieces, "_STEPS", (16, 16))
    symbols, channel = case._replace(uses=50).symbols(), case.build().to(device)
    channel.set_floor(0.01)
    problem = channel, symbols, "lower-bound", qsclearn.Source([1 / channel.inputs] * channel.inputs).frozen()
    step = probe.gradient_step(*problem)
    before, _ = step(), step()
    for parameter in channel.parameters():
        parameter.data += 0.01 * torch.rand_like(parameter)
    found, expected = step(), probe.gradient_step(*problem)()
    assert recordings == [True]
    assert found[0] == expected[0] != before[0] and torch.equal(found[1], expected[1])


class OwnChannel(qsclearn.FiniteStateChannel):
    pass


@pytest.mark.parametrize(("kind", "replays"), [(qsclearn.FiniteStateChannel, True), (OwnChannel, False)])
def test_a_users_own_class_keeps_running_its_python(kind, replays):
    module = qsclearn.ChannelModule(kind(2, 2, 2)).to("meta")
    module.on_train_start()
    assert (module._replay is not None) == replays


@cuda
def test_a_graph_keeps_what_it_reads_alive():
    kept = [torch.arange(3.0, device="cuda")]
    graph, storage = graphs.recorded(lambda: [2 * kept[0]], kept[0].device), kept[0].untyped_storage()
    alive = weakref.ref(storage)
    del storage, kept[0]
    gc.collect()
    assert alive() is not None and graph.replayed()[0].tolist() == [0, 2, 4]


@cuda
@pytest.mark.parametrize(
    "work", [lambda x: x.cpu(), lambda x: x * x.sum().item(), lambda x: x[x > 0], torch.linalg.eigvalsh]
)
def test_work_that_waits_for_the_device_is_not_recorded_and_does_no_harm(work):
    x = torch.eye(3, device="cuda")
    assert graphs.recorded(lambda: [work(x)], x.device) is None
    assert torch.rand(3, device="cuda").max() < 1 and torch.cuda.get_sync_debug_mode() == 0


@cuda
def test_a_capture_that_breaks_does_no_harm():
    x = torch.eye(3, device="cuda")
    assert graphs.recorded(lambda: [x @ x, torch.cuda.synchronize()], x.device) is None
    assert torch.rand(3, device="cuda").max() < 1 and gc.isenabled()
    assert graphs.recorded(lambda: [x @ x], x.device).replayed()[0].equal(x)


@cuda
def test_an_older_graph_that_is_garbage_does_not_break_a_capture():
    x = torch.eye(3, device="cuda")
    older = [graphs.recorded(lambda: [x @ x], x.device)]

    def work():
        if torch.cuda.is_current_stream_capturing():
            circle = [older.pop()]
            circle.append(circle)
            del circle
            assert len([[] for _ in range(100_000)])  # enough new objects to start a collection
        return [x + x]

    assert graphs.recorded(work, x.device).replayed()[0].equal(2 * x)


@cuda
@pytest.mark.parametrize("size", [2, 8])
def test_a_fit_is_the_same_with_graphs_and_without(monkeypatch, recordings, size):
    record = qsclearn.simulate(qsclearn.example("quantum-gilbert-elliott"), 3000, seed=0)
    settings = {"model": "quantum", "size": size, "starts": 2, "max_steps": 20, "delay": 0}
    settings |= {"constraint": "normalize", "accelerator": "cuda", "progress": False}
    found = qsclearn.fit(record, **settings)
    assert recordings and all(recordings)
    monkeypatch.setattr(replay, "PLAIN_CALLS", torch.inf)
    assert found.lower_bound == qsclearn.fit(record, **settings).lower_bound
