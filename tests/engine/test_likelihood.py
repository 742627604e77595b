"""The back ends against the reference, path enumeration, finite differences and each other."""

import itertools
import math

import numpy as np
import pytest
import torch
from engine_support import (
    CASES,
    assert_same,
    cuda,
    draw,
    evaluate,
    joined,
    random_model,
    reference,
    rotated,
    shrink_tiles,
    tensors,
)
from hypothesis import given
from hypothesis import strategies as st

from qsclearn.engine import (
    log_likelihood,
)
from qsclearn.engine.plan import plan_for
from qsclearn.errors import InputError


@pytest.fixture(params=CASES)
def fast(request):
    """Value and gradients, on the CPU whichever device found them."""
    backend, device = request.param
    return lambda model, sequences: evaluate(model, sequences, backend, device)


@pytest.fixture(params=[*CASES, pytest.param(("reference", "cpu"), id="reference")])
def run(request):
    """As `fast`, with the reference too."""
    return lambda model, sequences: evaluate(model, sequences, *request.param)


def test_equals_the_sum_over_all_state_paths(run):
    model = random_model(0, 2, 3)
    transfer, start, readout = (tensor.numpy() for tensor in model)
    symbols = [1, 0, 0, 1, 1]
    total = sum(
        start[path[0]] * readout[path[-1]] * math.prod(transfer[symbols, path[1:], path[:-1]])
        for path in itertools.product(range(3), repeat=6)
    )
    assert run(model, joined([symbols]))[0].item() == pytest.approx(math.log2(total), rel=1e-13)


@pytest.mark.parametrize("size", [1, 2, 4, 5, 8, 9, 11, 16, 17, 36, 64, 70, 96])
@pytest.mark.parametrize("signed", [False, True])
def test_equals_the_reference_at_every_row_width(fast, size, signed):
    model = random_model(size, 2, size, signed=signed)
    sequences = draw(size, 2, [0, 1, 7, 0, 1000, 9, 0], [1, 2, -1, 1, 0.5, 0, 3])
    assert len(plan_for(sequences, size, merge=True).extensions) > 0
    assert_same(fast(model, sequences), reference(model, sequences))


@pytest.mark.parametrize("backend", ["kernel", "scan"])
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 10),
    symbols=st.integers(1, 5),
    shots=st.lists(st.tuples(st.integers(0, 120), st.sampled_from([1, 1, 0, -2, 0.25])), max_size=6),
    tile=st.sampled_from([2, 5, 16, 10**4]),
)
def test_any_tiling_of_ragged_weighted_sequences_is_exact(backend, seed, size, symbols, shots, tile):
    model = random_model(seed, symbols, size, signed=seed % 2)
    sequences = draw(seed, symbols, [length for length, _ in shots], [weight for _, weight in shots])
    with pytest.MonkeyPatch.context() as patch:
        shrink_tiles(patch, size, tile if backend == "kernel" else 4 * tile)
        assert_same(evaluate(model, sequences, backend), reference(model, sequences))


@pytest.mark.parametrize("backend", ["kernel", "scan"])
def test_batched_gradients_equal_finite_differences(backend):
    transfer = torch.stack([random_model(seed, 2, 2)[0] for seed in range(2)])
    model = [tensor.requires_grad_() for tensor in (transfer, *random_model(2, 2, 2)[1:])]
    sequences = draw(0, 2, [200, 3], [1, -0.5])
    assert torch.autograd.gradcheck(lambda *m: log_likelihood(*m, sequences, backend=backend), model)


@pytest.mark.parametrize(("size", "symbols"), [(4, 4), (16, 4), (9, 16)])
def test_the_back_ends_agree_on_a_long_record(size, symbols):
    model, sequences = random_model(1, symbols, size, signed=True), draw(1, symbols, [30_000, 5000], [1, -1])
    assert_same(evaluate(model, sequences, "scan"), evaluate(model, sequences, "kernel"))


@cuda
@pytest.mark.parametrize("size", [4, 16, 64])
def test_cuda_repeats_itself_and_agrees_with_the_kernel(size):
    model, sequences = random_model(1, 4, size, signed=True), draw(1, 4, [100_000])
    first, second = (evaluate(model, sequences, "auto", "cuda") for _ in range(2))
    assert all(map(torch.equal, first, second))
    assert_same(first, evaluate(model, sequences, "kernel"))


def test_batch_members_are_independent_and_fail_alone(run):
    models = [random_model(seed, 3, 5) for seed in range(6)]
    models[1][0][1] = 0
    models[2][0][2, 0, 0] = math.nan  # in a symbol that never occurs
    models[4][0][0, 1, 1] = math.inf
    transfer, start = (torch.stack([model[i] for model in models]).unflatten(0, (2, 3)) for i in range(2))
    readout, sequences = models[0][2], draw(0, 2, [300, 40], [1, -1])
    value, *gradients, _ = (
        t.flatten(0, 1) if t.ndim > 1 else t for t in run((transfer, start, readout), sequences)
    )
    for i, model in enumerate(models):
        if i in (1, 2, 4):
            assert value[i] == -math.inf
            assert not any(gradient[i].any() for gradient in gradients)
        else:
            assert_same(
                [value[i], *(g[i] for g in gradients)], reference((*model[:2], readout), sequences)[:3]
            )


def projectors(seed, size=3):
    """A measurement that repeats its first outcome for ever, in a basis where no zero is exact."""
    transfer = np.stack([np.diag(row) for row in np.eye(size)])
    return rotated(tensors(transfer, np.full(size, 1 / size), np.ones(size)), seed)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("weight", [1, -1])
def test_a_zero_by_cancellation_is_impossible(run, seed, weight):
    model = projectors(seed)
    assert run(model, joined([[0] * 500, [1] * 500]))[0].item() == pytest.approx(-2 * math.log2(3))
    for bad in [0, 1], [0] * 501 + [1] * 500, [0, 1] * 500:
        value, *gradients = run(model, joined([[2] * 9, bad], [1, weight]))
        assert value == -math.inf
        assert not any(gradient.any() for gradient in gradients)


def test_round_off_that_one_step_leaves_is_not_a_probability_at_the_next(run):
    turn = np.array([[0.1 + 0.2, -0.3], [0.5, 0.5]])
    model = tensors([turn, np.diag([1.0, 0.0])], [1, 1], [1, 1])
    assert run(model, joined([[0, 1]]))[0] == -math.inf


def test_a_rare_event_of_a_signed_tensor_stays_possible(run):
    rare = 1e-10
    model = rotated(tensors([np.diag([1 - rare, 0.5]), np.diag([rare, 0.5])], [1, 0], [1, 1]), 0)
    value = run(model, joined([[0] * 2000, [0, 1]] * 2))[0]
    assert value.item() == pytest.approx(2 * math.log2(rare), abs=1e-4)


def test_a_negative_total_is_impossible(run):
    assert run(tensors([[[-0.5]]], [1], [1]), joined([[0], [0]]))[0] == -math.inf


def test_a_sequence_of_weight_zero_may_be_impossible(run):
    model = tensors([[[0.25]], [[0.0]]], [1], [1])
    assert run(model, joined([[1], [0, 0], [0, 1]], [0, 3, 0]))[0] == -12


@pytest.mark.parametrize("tiny", [1e-20, 1e-150, 1e-300])
def test_tiny_probabilities_without_signs_are_exact(fast, tiny):
    model = tensors([np.diag([1.0, 0.5]), np.diag([tiny, 0.5])], [1, 0], [1, 1])
    value, gradient, *_ = fast(model, joined([[0, 1, 1, 1] * 500]))
    assert value.item() == pytest.approx(1500 * math.log2(tiny), rel=1e-13)
    assert gradient[:, 0, 0].tolist() == pytest.approx(
        [500 / math.log(2), 1500 / tiny / math.log(2)], rel=1e-12
    )
    assert gradient.isfinite().all()


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("tile", [600, 10**4])
def test_a_far_likelier_state_that_is_never_reached_changes_nothing(fast, monkeypatch, size, tile):
    shrink_tiles(monkeypatch, size, tile)
    model = tensors([np.diag([0.25] + [1] * (size - 1))], np.eye(size)[0], np.ones(size))
    value, gradient, start, _ = fast(model, joined([[0] * 5000]))
    assert value.item() == pytest.approx(-10_000, rel=1e-13)
    assert [gradient[0, 0, 0], start[0]] == pytest.approx([20_000 / math.log(2), 1 / math.log(2)], rel=1e-12)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("factor", [2.0**-900, 2.0**900])
def test_the_scale_of_the_tensor_only_shifts_the_value(fast, factor):
    (transfer, *ends), sequences = random_model(0, 2, 3, signed=True), draw(0, 2, [2000])
    value, gradient, *rest = fast((transfer * factor, *ends), sequences)
    expected = reference((transfer, *ends), sequences)
    assert_same([value - 2000 * math.log2(factor), gradient * factor, *rest], expected)


@pytest.mark.parametrize(("symbols", "size", "length"), [(70_000, 2, 3000), (2, 300, 20), (1, 1024, 3)])
def test_large_alphabets_and_memories(symbols, size, length):
    model, sequences = random_model(0, symbols, size), draw(0, symbols, [length])
    assert_same(evaluate(model, sequences, "kernel"), reference(model, sequences))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "gpu"}, "backend must be"),
        ({"transfer": torch.ones(2, 3, 3)}, "float64"),
        ({"transfer": torch.ones(3, 3).double()}, "shapes"),
        ({"transfer": torch.ones(1, 3, 3).double()}, "symbol 1 occurs"),
        ({"start": torch.ones(2, 3).double()}, "shapes"),
        ({"readout": torch.ones(4).double()}, "shapes"),
        ({"readout": torch.ones(3, dtype=torch.float64, device="meta")}, "Move it"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = dict(zip(("transfer", "start", "readout"), random_model(0, 2, 3), strict=True))
    with pytest.raises(InputError, match=message):
        log_likelihood(**arguments | change, sequences=joined([[0, 1]]))


def test_second_derivatives_are_refused_rather_than_wrong():
    transfer, *ends = random_model(0, 2, 2)
    with pytest.raises(InputError, match="second derivatives"):
        torch.autograd.functional.hessian(lambda t: log_likelihood(t, *ends, joined([[0, 1]])), transfer)
