"""The readout's engine against enumeration, finite differences, hmmlearn and the discrete engine."""

import itertools
import math
import weakref

import numpy as np
import pytest
import torch
from engine_support import assert_same, cuda, draw, joined, random_model, rotated, tensors
from hmmlearn.hmm import GaussianHMM
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsclearn import engine
from qsclearn.engine import Sequences, threads
from qsclearn.engine.readout import chunks, log_likelihood, log_terms, posteriors
from qsclearn.errors import InputError

RAGGED = [0, 1, 7, 0, 60, 9, 1, 0], [1, 2, -1, 1, 0.5, 0, -3, 3]


@pytest.fixture(params=["kernel", "scan"])
def backend(request):
    return request.param


@pytest.fixture(params=[3, 10**6], ids=["chunks", "whole"])
def chunked(request, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_USES", request.param)


def hidden(seed, symbols, outcomes, size, signed=False):
    transfer, *ends = random_model(seed, symbols * outcomes, size, signed=signed)
    return transfer.unflatten(0, (symbols, outcomes)), *ends


def noise(sequences, outcomes, spread=1.0):
    return torch.from_numpy(np.random.default_rng(0).normal(0, spread, (len(sequences.symbols), outcomes)))


def reader(table):
    return lambda begin, end: table[begin:end]


def with_gradients(function, *inputs):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    return [tensor.detach().cpu() for tensor in (value, *torch.autograd.grad(value, inputs))]


def evaluate(model, sequences, table, backend):
    """The value and four gradients. The value must not depend on whether they are asked for."""

    def function(transfer, start, readout, table):
        return log_likelihood(transfer, start, readout, sequences, reader(table), backend=backend)

    results = with_gradients(function, *model, table)
    with torch.no_grad():
        assert torch.equal(function(*model, table).cpu(), results[0])
    return results


def one_symbol_a_use(transfer, sequences, table):
    """The same problem for the discrete engine, with a matrix of its own for each use."""
    matrices = torch.einsum("tk,tk...->t...", table.exp(), transfer[sequences.symbols.tolist()])
    return matrices, Sequences(np.arange(len(table)), sequences.lengths, sequences.weights)


def discrete(model, sequences, table):
    def function(transfer, start, readout, table):
        matrices, uses = one_symbol_a_use(transfer, sequences, table)
        return engine.log_likelihood(matrices, start, readout, uses)

    return with_gradients(function, *model, table)


def path_terms(transfer, start, readout, symbols, table):
    """Every sequence of outcomes, and its joint density with the outputs."""
    paths = list(itertools.product(range(transfer.shape[1]), repeat=len(symbols)))
    terms = []
    for path in paths:
        message = start
        for t, k in enumerate(path):
            message = table[t, k].exp() * transfer[symbols[t], k] @ message
        terms.append(readout @ message)
    return np.array(paths), torch.stack(terms)


@pytest.mark.parametrize("size", [1, 3])
def test_equals_the_sum_over_all_outcomes(backend, chunked, size):
    symbols = [1, 0, 0, 1, 1]
    model, sequences = hidden(0, 2, 2, size, signed=size > 1), joined([symbols])
    table = noise(sequences, 2)
    expected = with_gradients(lambda *m: path_terms(*m[:3], symbols, m[3])[1].sum().log2(), *model, table)
    assert_same(evaluate(model, sequences, table, backend), expected)


@pytest.mark.parametrize("size", [1, 2, 4, 5, 9, 16, 17, 64])
@pytest.mark.parametrize("signed", [False, True])
def test_ragged_weighted_sequences_at_every_row_width(backend, size, signed):
    model, sequences = hidden(size, 2, 3, size, signed), draw(size, 2, *RAGGED)
    table = noise(sequences, 3, 3.0)
    assert_same(evaluate(model, sequences, table, backend), discrete(model, sequences, table))


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("length", [1, 2, 8, 33])
def test_any_chunks_give_the_same(backend, monkeypatch, size, length):
    monkeypatch.setattr(chunks, "CHUNK_USES", length)
    monkeypatch.setattr(chunks, "CACHED_USES", 0)
    monkeypatch.setattr(chunks, "SHRINKING", 4)
    model, sequences = hidden(0, 3, 2, size, size > 1), draw(0, 3, [0, 1, 7, 0, 20, 9, 1, 0], RAGGED[1])
    table = noise(sequences, 2)
    assert_same(evaluate(model, sequences, table, backend), discrete(model, sequences, table))


def test_gradients_reach_the_parameters_of_the_densities(backend, chunked):
    sequences = draw(0, 2, [5, 0, 3], [1, 2, -0.5])
    y = noise(sequences, 1)

    def function(transfer, start, readout, means):
        def log_densities(begin, end):
            return -((y[begin:end] - means) ** 2)

        return -3 * log_likelihood(transfer, start, readout, sequences, log_densities, backend=backend)

    inputs = [tensor.requires_grad_() for tensor in (*hidden(0, 2, 2, 2), *tensors([-1, 1]))]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    fixed = [tensor.detach() for tensor in inputs[:3]]
    assert torch.autograd.gradcheck(lambda means: function(*fixed, means), inputs[3:])


def test_equals_hmmlearn(backend):
    rng, peer = np.random.default_rng(0), GaussianHMM(3)
    peer.startprob_, peer.transmat_ = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    peer.means_, peer.covars_ = np.array([[-1.0], [0.0], [2.0]]), np.full((3, 1), 0.25)
    y, lengths = rng.normal(0, 2, (3000, 1)), [2900, 100]
    model = tensors([peer.transmat_.T * np.eye(3)[:, None]], peer.startprob_, np.ones(3))
    (table,) = tensors(-2 * (y - peer.means_.T) ** 2 - math.log(math.pi / 2) / 2)
    sequences, (score, states) = draw(0, 1, lengths), peer.score_samples(y, lengths)
    value, *_, gradient = evaluate(model, sequences, table, backend)
    assert_same([value * math.log(2), gradient * math.log(2)], tensors(score, states))
    assert log_terms(*model, sequences, reader(table)).sum() == pytest.approx(value.item(), rel=1e-12)
    parts = model[0][:, None] * torch.eye(3)[:, :, None, None]
    found = posteriors(*model, sequences, reader(table), parts, smooth=True)
    np.testing.assert_allclose(found, states, atol=1e-10)


@pytest.mark.parametrize("size", [1, 4, 16])
def test_one_hot_densities_and_missing_outputs_equal_the_discrete_engine(backend, size):
    model, coded = hidden(1, 2, 3, size, size > 1), draw(1, 8, [3000, 500], [1, -1])
    x, y = np.divmod(coded.symbols, 4)  # 3 is a missing output
    (table,) = tensors(np.where((y[:, None] == np.arange(3)) | (y[:, None] == 3), 0, -np.inf))

    def function(transfer, start, readout):
        extended = torch.cat([transfer, transfer.sum(1, keepdim=True)], dim=1).flatten(0, 1)
        return engine.log_likelihood(extended, start, readout, coded)

    results = evaluate(model, Sequences(x, coded.lengths, coded.weights), table, backend)
    assert_same(results[:4], with_gradients(function, *model))


@pytest.mark.parametrize("size", [1, 3])
def test_the_scale_of_a_row_or_of_the_tensor_only_shifts_the_value(backend, size):
    (transfer, *ends), sequences = hidden(0, 2, 3, size), draw(0, 2, [300])
    table, shifts = (
        noise(sequences, 3).round(decimals=2),
        torch.tensor([-1e6, 50, -800] * 100)[:, None].double(),
    )
    value, gradient, *rest = evaluate((transfer * 2.0**-900, *ends), sequences, table + shifts, backend)
    expected = discrete((transfer, *ends), sequences, table)
    torch.testing.assert_close(
        value, expected[0] - 900 * 300 + shifts.sum() / math.log(2), rtol=1e-14, atol=0
    )
    for got, wanted in zip([gradient * 2.0**-900, *rest], expected[1:], strict=True):
        torch.testing.assert_close(got, wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_an_outlier_near_an_outcome_that_its_symbol_rules_out_stays_possible(backend, size):
    model = tensors(np.eye(2)[:, :, None, None] * np.eye(size), np.eye(size)[0], np.ones(size))
    sequences, (table,) = joined([[0, 1]]), tensors([[-1e5, 0], [-1e5, 0]])
    value, *gradients = evaluate(model, sequences, table, backend)
    assert value.item() == pytest.approx(-1e5 / math.log(2), rel=1e-14)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert_same([gradients[3] * math.log(2)], tensors(np.eye(2)))
    found = posteriors(*model, sequences, reader(table), model[0][:, None], smooth=True)
    assert (found == 1).all()


@pytest.mark.parametrize("length", [900, 10**6])
def test_a_far_likelier_state_that_is_never_reached_changes_nothing(backend, monkeypatch, length):
    monkeypatch.setattr(chunks, "CHUNK_USES", length)
    model, sequences = (
        tensors([[np.diag([0.05, 0.9]), np.diag([0.15, 0.1])]], [1, 0], [1, 1]),
        draw(0, 1, [3000]),
    )
    table = torch.zeros(3000, 2).double()
    value, transfer, start, _, densities = evaluate(model, sequences, table, backend)
    assert value.item() == pytest.approx(3000 * math.log2(0.2), rel=1e-12)
    found = [tensor * math.log(2) for tensor in (transfer[0, :, 0, 0], start[0], densities)]
    assert_same(found, tensors([15_000] * 2, 1, [[0.25, 0.75]] * 3000))
    parts = model[0][:, None] * torch.eye(2)[:, :, None, None]
    np.testing.assert_allclose(posteriors(*model, sequences, reader(table), parts, smooth=True), found[2])


def repeating(signed):
    """A measurement that repeats its first outcome for ever; if signed, no zero is exact."""
    model = tensors([[np.diag([1, 0]), np.diag([0, 1])]], [0.5, 0.5], [1, 1])
    return rotated(model, 0) if signed else model


def observed(*rows):
    return tensors(np.where(np.concatenate(rows)[:, None] == np.arange(2), 0, -np.inf))[0]


def assert_impossible(results):
    assert results[0] == -math.inf
    assert not any(gradient.any() for gradient in results[1:])


@pytest.mark.parametrize("signed", [False, True])
def test_an_impossible_sequence_counts_unless_its_weight_is_zero(backend, chunked, signed):
    model, table = repeating(signed), observed([0, 0], [0, 0, 1, 1, 0], [1] * 4)
    for weight in 1, -1:
        assert_impossible(evaluate(model, draw(0, 1, [2, 5, 4], [1, weight, 1]), table, backend))
    value, *gradients = evaluate(model, draw(0, 1, [2, 5, 4], [1, 0, 2]), table, backend)
    expected = evaluate(model, draw(0, 1, [2, 4], [1, 2]), observed([0, 0], [1] * 4), backend)
    assert_same([value, *gradients[:3]], [*tensors(-3), *expected[1:4]])
    terms = log_terms(*model, draw(0, 1, [2, 5, 4]), reader(table))
    np.testing.assert_allclose(terms, [-1, 0, -1, 0, *[-np.inf] * 3, -1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_what_is_not_finite_is_impossible(backend, chunked, size, bad):
    sequences = draw(0, 2, [4, 0, 3], [-1, 1, 1])
    for which in range(4):
        *model, table = inputs = [*hidden(0, 3, 2, size), noise(sequences, 2)]
        inputs[which].view(-1)[-1 if which < 3 else 0] = bad
        assert_impossible(evaluate(model, sequences, table, backend))
        assert log_terms(*model, sequences, reader(table))[0] == -math.inf
    table[0] = -math.inf
    assert_impossible(evaluate(model, sequences, table, backend))


def test_a_negative_total_is_impossible(backend):
    model = tensors([[[[-0.5]]]], [1], [1])
    assert_impossible(evaluate(model, joined([[0], [0]]), torch.zeros(2, 1).double(), backend))


def test_a_record_without_uses(backend):
    model, sequences = hidden(0, 2, 2, 3), Sequences([], [0, 0], [1, 2])
    found = with_gradients(lambda *m: log_likelihood(*m, sequences, None, backend=backend), *model)
    assert_same(found, with_gradients(lambda t, v, u: 3 * (u @ v).log2() + 0 * t.sum(), *model))
    assert log_terms(*model, sequences, None).shape == (0,)


@pytest.mark.parametrize("size", [1, 3, 18])
def test_terms_and_posteriors_equal_enumeration(chunked, size):
    model, rows = hidden(size, 2, 2, size, size > 1), [[1, 0, 0, 1], [], [0], [0, 1]]
    sequences, parts = joined(rows, [1, 1, 0, -1]), model[0][:, None] * torch.eye(2)[:, :, None, None]
    table, terms, filtered, smoothed = noise(sequences, 2), [], [], []
    for row, densities in zip(rows, table.split([4, 0, 1, 2]), strict=True):
        prefixes = [path_terms(*model, row[:t], densities) for t in range(len(row) + 1)]
        terms += np.diff([joint.sum().log2().item() for _, joint in prefixes]).tolist()
        for t in range(len(row)):
            for out, (paths, joint) in (filtered, prefixes[t + 1]), (smoothed, prefixes[-1]):
                out.append(np.bincount(paths[:, t], joint.numpy()) / joint.sum().item())
    np.testing.assert_allclose(log_terms(*model, sequences, reader(table)), terms, atol=1e-12)
    for smooth, expected in (False, filtered), (True, smoothed):
        found = posteriors(*model, sequences, reader(table), parts, smooth=smooth)
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("smooth", [False, True])
def test_posteriors_refuse_what_has_no_answer(chunked, smooth):
    (transfer, *ends), record = repeating(True), (draw(0, 1, [5]), reader(observed([0, 1, 1, 1, 1])))
    for model, parts, message in (
        (transfer, transfer[:, None], "impossible"),
        (transfer, transfer, "parts must have"),
        (transfer * math.nan, transfer[:, None], "NaN"),
    ):
        with pytest.raises(InputError, match=message):
            posteriors(model, *ends, *record, parts, smooth=smooth)


@pytest.mark.parametrize("size", [1, 4, 16])
def test_no_bit_depends_on_the_threads(size):
    model, sequences = hidden(0, 4, 3, size, size > 1), draw(0, 4, [20_000, 9])
    results = []
    for count in 1, 2:
        with threads(count):
            results.append(evaluate(model, sequences, noise(sequences, 3), "kernel"))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize(("length", "calls", "alive"), [(1000, 1, 1), (10, 2 * 10 - 1, 2)])
def test_the_densities_graph_is_held_for_few_chunks_at_a_time(backend, monkeypatch, length, calls, alive):
    monkeypatch.setattr(chunks, "CHUNK_USES", length)
    sequences, mean, seen, counts = draw(0, 2, [100]), torch.zeros(2).double().requires_grad_(), [], []
    y = noise(sequences, 1)

    def log_densities(begin, end):
        residuals = y[begin:end] - mean
        seen.append(weakref.ref(residuals.untyped_storage()))
        counts.append(sum(reference() is not None for reference in seen))
        return -residuals.square()  # saves the residuals for the backward pass

    log_likelihood(*hidden(0, 2, 2, 2), sequences, log_densities, backend=backend).backward()
    assert len(seen) == calls
    assert max(counts) <= alive


class Watch(TorchDispatchMode):
    """Records how many operations would be launched, and on which devices."""

    def __init__(self):
        super().__init__()
        self.count, self.devices = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        seen = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        self.devices |= {tensor.device.type for tensor in seen if tensor.numel()}
        self.count += not function.is_view
        return result


@pytest.mark.parametrize(("lengths", "chunk"), [([60_000, 0, 7, 10_000], 10**6), ([3, 0, 4], 4)])
def test_the_scan_stays_on_its_device_and_takes_few_operations(monkeypatch, lengths, chunk):
    """On the meta device, reading any value or data-dependent shape raises."""
    monkeypatch.setattr(chunks, "CHUNK_USES", chunk)
    sequences = draw(0, 4, lengths)
    *model, table = (t.to("meta").requires_grad_() for t in (*hidden(0, 4, 3, 4), noise(sequences, 3)))
    with torch.no_grad():
        log_likelihood(*model, sequences, reader(table))
    with Watch() as watch:
        log_likelihood(*model, sequences, reader(table)).backward()
    assert watch.devices == {"meta"}
    assert watch.count < 1300


@cuda
def test_cuda_agrees_with_the_kernel():
    model, sequences = hidden(0, 4, 3, 16, signed=True), draw(0, 4, [50_000, 100], [1, -1])
    table = noise(sequences, 3)
    found = evaluate([tensor.cuda() for tensor in model], sequences, table.cuda(), "auto")
    assert_same(found, evaluate(model, sequences, table, "kernel"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "gpu"}, "backend must be"),
        ({"transfer": torch.ones(2, 3, 3).double()}, "shapes"),
        ({"transfer": torch.ones(1, 2, 3, 3).double()}, "symbol 1 occurs"),
        ({"start": torch.ones(3, dtype=torch.float64, device="meta")}, "Move them"),
        ({"log_densities": lambda begin, end: torch.zeros(2, 3).double()}, r"tensor \[2, 2\]"),
        ({"log_densities": lambda begin, end: torch.zeros(2, 2)}, "float32"),
        ({"log_densities": lambda begin, end: np.zeros((2, 2))}, "ndarray"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = dict(zip(("transfer", "start", "readout"), hidden(0, 2, 2, 3), strict=True))
    arguments |= {"sequences": joined([[0, 1]]), "log_densities": reader(torch.zeros(2, 2).double())}
    with pytest.raises(InputError, match=message):
        log_likelihood(**arguments | change)


def test_second_derivatives_are_refused_rather_than_wrong():
    (transfer, *ends), record = hidden(0, 1, 2, 2), (joined([[0]]), reader(torch.zeros(1, 2).double()))
    with pytest.raises(InputError, match="second derivatives"):
        torch.autograd.functional.hessian(lambda t: log_likelihood(t, *ends, *record), transfer)
