"""The trellis engine against enumeration of every path, and against finite differences."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from qsclearn.engine import pool
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis import (
    Hidden,
    Trellis,
    chunks,
    hidden_averages,
    kernel,
    log_likelihood,
    log_terms,
    messages,
    posteriors,
)
from qsclearn.errors import InputError

backends = pytest.mark.parametrize("backend", ["kernel", "scan"])
laws = pytest.mark.parametrize("given_inputs", [True, False])
# inputs, memory, dimensions, hidden values, source states
SHAPES = [
    (2, 0, 1, 1, 0),
    (5, 0, 3, 1, 0),
    (2, 1, 1, 1, 0),
    (2, 3, 1, 1, 0),
    (3, 2, 2, 1, 0),
    (2, 0, 2, 5, 0),
    (2, 2, 2, 3, 0),
    (2, 1, 1, 1, 3),
    (2, 1, 2, 2, 2),
    (3, 1, 3, 4, 0),
]
LARGER = [(4, 1, 4, 1, 0), (8, 2, 5, 1, 0), (12, 1, 2, 1, 0)]
LARGER += [(2, 6, 2, 1, 0), (4, 2, 1, 1, 0), (8, 1, 2, 1, 0)]  # on vectors of 8
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def random_trellis(shape, seed=0):
    inputs, memory, dimensions, hidden, source_states = shape
    rng, branches = np.random.default_rng(seed), inputs ** (memory + 1)

    def law(*size, axis=-1):
        values = rng.uniform(0.1, 1, size)
        return torch.tensor(values / values.sum(axis, keepdims=True))

    def chain():
        """From five values on, it moves only to neighbours on a circle, as a phase does."""
        distances = (np.arange(hidden) - np.arange(hidden)[:, None] + 1) % hidden
        moves = law(hidden, hidden) * torch.tensor((distances < 3) | (hidden < 5))
        gains, log_scales = rng.normal(size=(hidden, 1 + (dimensions == 2))), rng.normal(0.2, 0.2, hidden)
        return Hidden(torch.tensor(gains), torch.tensor(log_scales), law(hidden), moves / moves.sum(1, True))

    return Trellis(
        inputs,
        memory,
        torch.tensor(rng.normal(size=(branches, dimensions))),
        torch.tensor(rng.normal(-0.5, 0.3, branches)),
        torch.tensor(0.03, dtype=torch.float64),
        law(inputs**memory),
        None if source_states else law(inputs).repeat(inputs**memory),
        chain() if hidden > 1 else None,
        law(inputs, source_states, source_states, axis=(0, 1)) if source_states else None,
        law(source_states) if source_states else None,
    )


def tensors_of(trellis):
    hidden = {} if trellis.hidden is None else {f"hidden.{k}": v for k, v in trellis.hidden._asdict().items()}
    return {k: v for k, v in trellis._asdict().items() if torch.is_tensor(v)} | hidden


def with_tensors(trellis, tensors):
    hidden = {k.removeprefix("hidden."): v for k, v in tensors.items() if "." in k}
    own = {k: v for k, v in tensors.items() if "." not in k}
    return trellis._replace(**own, hidden=trellis.hidden and trellis.hidden._replace(**hidden))


def random_record(trellis, lengths, weights=None, seed=1):
    rng, count = np.random.default_rng(seed), sum(lengths)
    z = torch.tensor(rng.normal(size=(count, trellis.means.shape[1])))
    present = torch.tensor(rng.random(count) > 0.15)
    return z, present, Sequences(rng.integers(trellis.inputs, size=count), lengths, weights)


def log_cauchy(z):
    return -torch.log(math.pi * (1 + z**2)).sum(1)


def signal_of(z, present=None):
    return lambda a, b: (z[a:b], log_cauchy(z[a:b]), None if present is None else present[a:b])


def enumerate_paths(trellis, z, present):
    """For each x: log Q(x), and log q(x, y, hidden path) for every hidden path. Also those paths."""
    inputs, memory, hidden, count = trellis.inputs, trellis.memory, trellis.hidden_values, len(z)
    means, scales, floor = trellis.means.numpy(), trellis.log_scales.exp().numpy(), float(trellis.floor)
    paths = np.array(list(product(range(hidden), repeat=count)))
    plain = np.ones((1, 1)), np.zeros(1), np.ones(1), np.ones((1, 1))
    gains, log_scales, start, moves = map(np.asarray, trellis.hidden or plain)
    with np.errstate(divide="ignore"):
        log_paths = np.log(start[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1))
        log_floors = np.log(floor) + log_cauchy(z).numpy()
    metrics = np.zeros((count, len(means), hidden))
    for t, b, p in product(np.flatnonzero(present), range(len(means)), range(hidden)):
        mean, scale = means[b] * gains[p, 0], scales[b] * np.exp(log_scales[p])
        if gains.shape[1] == 2:
            mean = np.array([complex(*means[b]) * complex(*gains[p])]).view(float)
        error = (z[t].numpy() - mean) / scale
        normal = -error @ error / 2 - len(error) * np.log(scale * math.sqrt(2 * math.pi))
        metrics[t, b, p] = np.logaddexp(math.log1p(-floor) + normal, log_floors[t])
    result = {}
    for x in product(range(inputs), repeat=count):
        priors, joints = [], []
        for state, earlier in enumerate(product(range(inputs), repeat=memory)):
            windows = np.lib.stride_tricks.sliding_window_view(earlier + x, memory + 1)
            branches = windows @ inputs ** np.arange(memory, -1, -1)
            if trellis.source is None:
                prior = trellis.priors.numpy()[branches].prod()
            else:
                vector = trellis.source_start.numpy()
                for symbol in x:
                    vector = trellis.source[symbol].numpy() @ vector
                prior = vector.sum()
            priors.append(math.log(prior * float(trellis.initial[state])))
            joints.append(priors[-1] + log_paths + metrics[np.arange(count), branches, paths].sum(1))
        result[x] = logsumexp(priors), logsumexp(joints, axis=0)
    return result, paths


def enumerated_law(table, x=None):
    """log2 q(y | x), or the output law."""
    if x is None:
        return logsumexp([joint for _, joint in table.values()]) / math.log(2)
    return (logsumexp(table[tuple(x)][1]) - table[tuple(x)][0]) / math.log(2)


def with_gradients(trellis, z, present, sequences, **options):
    """The value, and its gradient in each tensor of the trellis and in a gain inside the signal."""
    leaves = {k: v.clone().requires_grad_() for k, v in tensors_of(trellis).items()}
    gain = torch.ones(z.shape[1], dtype=z.dtype, device=z.device, requires_grad=True)

    def signal(begin, end):
        return signal_of(z[begin:end] * gain, present[begin:end])(0, end - begin)

    value = log_likelihood(with_tensors(trellis, leaves), signal, sequences, **options)
    gradients = torch.autograd.grad(value, [*leaves.values(), gain], materialize_grads=True)
    found = {"value": value.detach(), **dict(zip([*leaves, "gain"], gradients, strict=True))}
    if trellis.hidden is not None:  # a move that can't happen need have no gradient
        found["hidden.moves"] = found["hidden.moves"] * (trellis.hidden.moves > 0)
    return found


@shapes
def test_every_result_matches_enumeration(shape):
    trellis = random_trellis(shape)
    z, present, sequences = random_record(trellis, [4 if shape[0] < 5 else 3])
    present[2] = False
    (table, paths), signal = enumerate_paths(trellis, z, present), signal_of(z, present)
    prefix, _ = enumerate_paths(trellis, z[:2], present[:2])
    joints = np.exp([joint for _, joint in table.values()])
    expected = np.einsum("x,xti->ti", joints.sum(1), np.eye(trellis.inputs)[list(table)]) / joints.sum()
    for backend, given_inputs in product(["kernel", "scan"], [True, False]):
        x = sequences.symbols if given_inputs else None
        options = {"given_inputs": given_inputs, "backend": backend}
        value = log_likelihood(trellis, signal, sequences, **options)
        terms = log_terms(trellis, signal, sequences, **options)
        assert [float(value), terms.sum()] == pytest.approx([enumerated_law(table, x)] * 2, abs=1e-12)
        assert terms[:2].sum() == pytest.approx(enumerated_law(prefix, x if x is None else x[:2]), abs=1e-12)
        of_paths = np.exp(table[tuple(x)][1]) if given_inputs else joints.sum(0)
        each = np.eye(trellis.hidden_values)
        chances = hidden_averages(trellis, signal, sequences, each, **options)
        np.testing.assert_allclose(chances, np.tensordot(of_paths / of_paths.sum(), each[paths], 1))
        np.testing.assert_allclose(posteriors(trellis, signal, sequences, backend=backend), expected)


@shapes
@backends
def test_the_output_law_is_the_average_over_the_inputs(shape, backend):
    trellis = random_trellis(shape, seed=2)
    z, present, sequences = random_record(trellis, [3])
    table, _ = enumerate_paths(trellis, z, present)
    every = Sequences(np.ravel(list(table)), [3] * len(table))
    repeated = signal_of(z.repeat(len(table), 1), present.repeat(len(table)))
    given = log_terms(trellis, repeated, every, given_inputs=True, backend=backend).reshape(-1, 3).sum(1)
    output = log_likelihood(trellis, signal_of(z, present), sequences, given_inputs=False, backend=backend)
    average = np.exp([prior for prior, _ in table.values()]) @ 2**given
    assert math.log2(average) == pytest.approx(float(output), abs=1e-12)


@shapes
@laws
def test_gradients_match_finite_differences(shape, given_inputs):
    trellis, rng = random_trellis(shape), np.random.default_rng(3)
    z, present, sequences = random_record(trellis, [7, 1, 0, 2, 5], [1, -0.5, 3, 2, 0.7])
    found = with_gradients(trellis, z, present, sequences, given_inputs=given_inputs)

    def moved(name, step):
        model = trellis if name == "gain" else with_tensors(trellis, {name: tensors_of(trellis)[name] + step})
        signal = signal_of(z * (1 + step) if name == "gain" else z, present)
        return float(log_likelihood(model, signal, sequences, given_inputs=given_inputs))

    for name in list(found)[1:]:
        step = torch.tensor(rng.normal(size=found[name].shape)) * 1e-6
        if name == "hidden.moves":
            step = step * (trellis.hidden.moves > 0)
        difference = (moved(name, step) - moved(name, -step)) / 2
        assert float((found[name] * step).sum()) == pytest.approx(difference, rel=1e-6, abs=1e-13), name


@given(
    shape=st.sampled_from([*SHAPES, (4, 2, 1, 1, 0), (6, 1, 1, 1, 0), (4, 1, 2, 8, 0), (1, 2, 1, 1, 0)]),
    lengths=st.lists(st.integers(0, 14), min_size=1, max_size=4),
    longest=st.integers(2, 20),
    given_inputs=st.booleans(),
)
def test_backends_agree_at_any_chunk_and_block_size(shape, lengths, longest, given_inputs):
    trellis = random_trellis(shape)
    z, present, sequences = random_record(trellis, lengths, np.linspace(-1, 2, len(lengths)))
    arguments = trellis, signal_of(z, present), sequences

    def results(backend):
        options = {"given_inputs": given_inputs, "backend": backend}
        found = with_gradients(trellis, z, present, sequences, **options)
        found["hidden"] = hidden_averages(*arguments, np.eye(trellis.hidden_values), **options)
        return found, log_terms(*arguments, **options), posteriors(*arguments, backend=backend)

    expected = results("kernel")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "LONGEST_CHUNK", longest)
        patch.setattr(kernel, "BLOCK_SIZE", 1)
        patch.setattr(kernel, "BLOCK_USES", 2)
        for backend in "kernel", "scan":
            torch.testing.assert_close(results(backend), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES + LARGER, ids=str)
@laws
def test_long_sequences_in_pieces_agree_with_the_kernel(shape, given_inputs, monkeypatch):
    monkeypatch.setattr(messages, "PIECE_USES", 3)
    trellis = random_trellis(shape)
    record = random_record(trellis, [90, 2, 41, 7], [1, 2, -1, 0.5])
    found = [
        with_gradients(trellis, *record, given_inputs=given_inputs, backend=b) for b in ("kernel", "scan")
    ]
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@laws
@pytest.mark.parametrize("lengths", [[30_000], [10] * 3000], ids=["one", "shots"])
def test_the_number_of_threads_changes_no_bit(given_inputs, lengths):
    trellis = random_trellis((2, 3, 1, 1, 0))
    z, present, sequences = random_record(trellis, lengths)
    found = []
    for count in 1, 2:
        with pool.threads(count):
            terms = log_terms(trellis, signal_of(z), sequences, given_inputs=given_inputs)
            found.append((terms, with_gradients(trellis, z, present, sequences, given_inputs=given_inputs)))
    torch.testing.assert_close(*found, rtol=0, atol=0)


@backends
@laws
@pytest.mark.parametrize("shape", [(2, 2, 1, 1, 0), (2, 1, 2, 3, 0)], ids=str)
def test_an_outlier_stays_exact(shape, given_inputs, backend):
    trellis = random_trellis(shape)
    z, present, sequences = random_record(trellis, [4])
    z[1], present[1] = 1e6, True
    found = with_gradients(trellis, z, present, sequences, given_inputs=given_inputs, backend=backend)
    table, _ = enumerate_paths(trellis, z, present)
    expected = enumerated_law(table, sequences.symbols if given_inputs else None)
    assert float(found["value"]) == pytest.approx(expected, abs=1e-12)
    assert all(gradient.isfinite().all() for gradient in found.values())


@backends
@pytest.mark.parametrize("log_scale", [-1, -3, -5])
def test_underflow_without_a_floor_can_only_lower_the_bound(backend, log_scale):
    for seed in range(4):
        trellis = random_trellis((2, 2, 1, 1, 0), seed)
        trellis = trellis._replace(floor=0 * trellis.floor, log_scales=0 * trellis.log_scales + log_scale)
        z, present, sequences = random_record(trellis, [4], seed=seed)
        table, _ = enumerate_paths(trellis, z, present)
        for x, sign in (sequences.symbols, -1), (None, 1):
            found = with_gradients(trellis, z, present, sequences, given_inputs=sign < 0, backend=backend)
            excess = sign * (float(found.pop("value")) - enumerated_law(table, x))
            assert -1e-9 < excess <= (1e-9 if log_scale == -1 else math.inf)
            assert all(gradient.isfinite().all() for gradient in found.values())


def test_the_exponential_is_accurate():
    """With a far branch of prior 1 and a near one of prior 0, each term is the log of one exponential."""
    means, priors = torch.tensor([[0.0], [64.0]]).double(), torch.tensor([0.0, 1.0]).double()
    trellis = Trellis(2, 0, means, 0.0, 0.0, priors[1:], priors)
    z = torch.linspace(23, 32, 9 * 1024 + 1, dtype=torch.float64)[:, None]
    terms = log_terms(trellis, signal_of(z), Sequences(np.zeros(len(z), int), [len(z)]), given_inputs=False)
    expected = (-((z[:, 0] - 64) ** 2) / 2 - math.log(2 * math.pi) / 2) / math.log(2)
    np.testing.assert_allclose(terms, expected, rtol=1e-15)


@backends
@laws
@pytest.mark.parametrize("name", ["means", "log_scales", "floor", "initial", "priors", "hidden.moves"])
def test_a_parameter_that_is_not_finite_gives_minus_infinity(name, given_inputs, backend):
    trellis = random_trellis((2, 1, 2, 3, 0))
    z, present, sequences = random_record(trellis, [5, 2], [-1, 1])
    for value in math.nan, math.inf:
        tensors_of(trellis)[name].view(-1)[0] = value
        found = with_gradients(trellis, z, present, sequences, given_inputs=given_inputs, backend=backend)
        assert found.pop("value") == -math.inf
        assert not any(gradient.any() for gradient in found.values())
    assert (log_terms(trellis, signal_of(z), sequences, given_inputs=given_inputs) == -math.inf).all()
    with pytest.raises(InputError, match="not finite"):
        posteriors(trellis, signal_of(z), sequences)


@backends
@laws
def test_a_sample_that_is_not_finite_counts_unless_missing_or_weightless(given_inputs, backend, monkeypatch):
    monkeypatch.setattr(chunks, "LONGEST_CHUNK", 3)
    trellis = random_trellis((2, 1, 1, 1, 0))
    trellis.means.requires_grad_()
    z, _, sequences = random_record(trellis, [4, 4])
    z[1] = math.nan
    options = {"given_inputs": given_inputs, "backend": backend}
    weightless = Sequences(sequences.symbols, [4, 4], [0, 1])
    for present, inputs, finite in (
        (None, sequences, 0),
        (~z[:, 0].isnan(), sequences, 1),
        (None, weightless, 1),
    ):
        value = log_likelihood(trellis, signal_of(z, present), inputs, **options)
        (gradient,) = torch.autograd.grad(value, trellis.means)
        assert value.isfinite() if finite else value == -math.inf
        assert gradient.isfinite().all() and gradient.any() == finite
    with pytest.raises(InputError, match="at use 1"):
        posteriors(trellis, signal_of(z), sequences, backend=backend)


def test_only_the_last_chunk_keeps_the_graph_of_its_signal(monkeypatch):
    monkeypatch.setattr(chunks, "LONGEST_CHUNK", 100)
    trellis, kept = random_trellis((2, 1, 1, 1, 0)), []
    z, _, sequences = random_record(trellis, [2000])
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        log_likelihood(trellis, signal_of(z.requires_grad_()), sequences, given_inputs=False)
    assert 100 < sum(kept) < 1000


@laws
@pytest.mark.parametrize("shape", [(2, 2, 1, 1, 0), (2, 1, 2, 3, 2)], ids=str)
def test_the_torch_path_reads_nothing_back(shape, given_inputs, monkeypatch):
    """Meta tensors have no values to read."""
    monkeypatch.setattr(chunks, "LONGEST_CHUNK", 20)
    monkeypatch.setattr(messages, "PIECE_USES", 1)
    trellis = random_trellis(shape)
    z, present, sequences = random_record(trellis, [3, 1, 19])
    trellis = with_tensors(trellis, {name: tensor.to("meta") for name, tensor in tensors_of(trellis).items()})
    found = with_gradients(trellis, z.to("meta"), present.to("meta"), sequences, given_inputs=given_inputs)
    assert all(tensor.is_meta for tensor in found.values())


def test_a_shared_scale_is_the_same_scale_on_every_branch():
    trellis = random_trellis((3, 1, 1, 1, 0))
    record, scale = random_record(trellis, [20]), torch.tensor(-0.3, dtype=torch.float64)
    shared = with_gradients(trellis._replace(log_scales=scale), *record, given_inputs=False)
    each = with_gradients(trellis._replace(log_scales=scale.repeat(9)), *record, given_inputs=False)
    torch.testing.assert_close(shared, each | {"log_scales": each["log_scales"].sum()})


def test_dicode_at_5_db_has_its_known_rate():
    rng, count, sigma = np.random.default_rng(0), 200_000, 10**-0.25
    x = rng.integers(2, size=count + 1)
    z = torch.tensor(np.diff(x) * math.sqrt(2) + sigma * rng.normal(size=count))[:, None]
    means = torch.tensor([[0.0], [1], [-1], [0]], dtype=torch.float64) * math.sqrt(2)
    trellis = Trellis(2, 1, means, math.log(sigma), 0.0, means.new_ones(2), means.new_ones(4))
    arguments = trellis, signal_of(z), Sequences(x[1:], [count])
    terms = log_terms(*arguments, given_inputs=True) - log_terms(*arguments, given_inputs=False)
    assert terms.mean() == pytest.approx(0.8106, abs=0.006)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"memory": 2}, r"means must be torch.float64 \[8, 1\]"),
        ({"hidden": random_trellis((2, 1, 2, 3, 0)).hidden}, r"gains must be torch.float64 \[3, 1\]"),
        ({"initial": torch.ones(2)}, "got torch.float32"),
        ({"priors": None}, "either priors or a source"),
        ({"means": torch.ones(4, 2).double()}, "the signal's z"),
    ],
)
def test_wrong_shapes_are_refused(change, message):
    trellis = random_trellis((2, 1, 1, 1, 0))
    z, _, sequences = random_record(trellis, [3])
    with pytest.raises(InputError, match=message):
        log_likelihood(trellis._replace(**change), signal_of(z), sequences, given_inputs=True)


def test_an_input_outside_the_alphabet_is_refused():
    trellis, signal = random_trellis((2, 1, 1, 1, 0)), signal_of(torch.zeros(1, 1).double())
    with pytest.raises(InputError, match="symbol 2"):
        log_terms(trellis, signal, Sequences([2], [1]), given_inputs=True)
