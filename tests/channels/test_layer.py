"""log_prob, posteriors and sample, against enumeration, plain recursions and finite differences."""

import math
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from layer_support import KINDS, along_a_line, batch_for, derivatives, enumerated, example_batch, trellis
from scipy import stats
from torch.nn.functional import one_hot
from torch.testing import assert_close

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Record, Source
from qsclearn.engine import pool
from qsclearn.engine.backends import torch_path
from qsclearn.engine.layer import mixed

each_kind = pytest.mark.parametrize("kind", KINDS)
STEP = 1e-5


@pytest.fixture(params=["kernel", "torch"])
def either_path(request):
    if request.param == "kernel":
        yield
    else:
        with torch_path():
            yield


def in_torch(function, *arguments):
    with torch_path():
        return function(*arguments)


@each_kind
def test_values_are_sums_over_every_input(kind):
    channel = KINDS[kind]()
    _, y, weights = batch_for(channel, uses=4 if channel.inputs == 2 else 3)
    assert y.isnan().any() == ("losses" in kind)
    row = int(y.isnan().flatten(1).sum(1).argmax())
    words, logs, total, posteriors = enumerated(channel, y[row], weights[row])
    repeated = y[row].expand(len(words), *y.shape[1:])

    def results():
        hard = channel.log_prob(words, repeated), channel.log_prob(one_hot(words), repeated)
        return *hard, channel.log_prob(weights, y)[row], channel.posteriors(y, weights)[row]

    for found in results(), in_torch(results):
        for value, expected in zip(found, (logs, logs, total, posteriors), strict=True):
            np.testing.assert_allclose(value.detach(), expected, atol=1e-11)


@given(st.sampled_from(["classical", "quantum"]), st.integers(0, 99), st.integers(1, 3), st.integers(1, 4))
def test_values_are_those_of_kraus_operators_and_state_paths(kind, seed, size, uses):
    model = oracles.random_model(kind, seed, outputs=3, size=size)
    rng, channel = np.random.default_rng(seed), model.channel()
    x, y = rng.integers(2, size=(2, uses)), rng.integers(3, size=(2, uses))
    expected = [model.probability(*pair) for pair in zip(x, y, strict=True)]
    np.testing.assert_allclose(channel.log_prob(x, y).exp().detach(), expected, atol=1e-13)
    source = oracles.random_source(seed, 0)
    channel.source = source.source()
    found = channel.posteriors(y)[0].detach()
    np.testing.assert_allclose(found, oracles.posteriors(model, source, y[0]), atol=1e-10)


def test_a_sequence_may_be_shorter_than_the_register():
    channel = trellis(memory=3)
    _, y, weights = batch_for(channel, uses=2)
    words, logs, _, _ = enumerated(channel, y[0], weights[0])
    np.testing.assert_allclose(channel.log_prob(words, y[:1].expand(4, -1)).detach(), logs, atol=1e-12)


@each_kind
@pytest.mark.parametrize("count", [2, 3], ids=["fixed samples", "free samples"])
def test_first_and_second_derivatives_match_finite_differences(kind, count):
    channel = KINDS[kind]()
    if count == 3 and not channel.metadata.coding.analogue:
        return
    results, origin = along_a_line(channel), torch.zeros(count, dtype=torch.float64)
    mixture, gradient, hessian = derivatives(results, origin, slice(None))
    for axis, step in enumerate(STEP * torch.eye(count, dtype=torch.float64)):
        ends = [(origin + sign * step).requires_grad_() for sign in (1, -1)]
        values = [mixture(end) for end in ends]
        slopes = [torch.autograd.grad(value, end)[0] for value, end in zip(values, ends, strict=True)]
        assert abs(gradient[axis]) > 1e-3
        assert_close(gradient[axis], (values[0] - values[1]).detach() / (2 * STEP), atol=1e-7, rtol=1e-7)
        assert_close(hessian[axis], (slopes[0] - slopes[1]) / (2 * STEP), atol=1e-6, rtol=1e-6)


def plain_log_probs(tensor, start, readout, weights, y):
    message, total = start.expand(len(y), -1), 0
    for t in range(y.shape[1]):
        message = torch.einsum("bx,xbij,bj->bi", weights[:, t], tensor[:, y[:, t]], message)
        scale = message @ readout
        message, total = message / scale[:, None], total + scale.log()
    return total


@given(
    st.integers(0, 99),
    st.sampled_from([1, 3, 4, 5, 9, 17]),
    st.sampled_from([(1, 700), (7, 1), (70, 2), (150, 7), (400, 12), (900, 5)]),
    st.booleans(),
)
def test_the_kernels_gradients_are_those_of_a_plain_recursion(seed, size, shape, is_soft):
    """The shapes reach words with and without a shorter last one, sorting, and rescaling."""
    torch.manual_seed(seed)
    model = [torch.rand(*axes, dtype=torch.float64) / size for axes in ((2, 2, size, size), [size], [size])]
    x, y = torch.randint(2, (2, *shape))
    weights = torch.rand(*shape, 2).double() if is_soft else one_hot(x, 2).double()
    leaves = [part.requires_grad_() for part in ([*model, weights] if is_soft else model)]
    if is_soft:
        found = mixed.log_probs(model[0].transpose(0, 1), *model[1:], y, weights)
    else:
        found = mixed.unmixed_log_probs(*model, x, y)
    expected, outer = plain_log_probs(*model, weights, y), torch.randn(len(x)).double()
    assert_close(found, expected, atol=1e-10, rtol=1e-12)
    gradients = [torch.autograd.grad(value, leaves, outer) for value in (found, expected)]
    assert_close(*gradients, atol=1e-9, rtol=1e-9)


def test_a_large_batch_gives_the_same_bits_on_any_number_of_threads():
    channel, x, y, weights = example_batch("quantum-gilbert-elliott", 1501, 23, qubits=2)
    found = []
    for count in 1, 2:
        with pool.threads(count):
            values = channel.log_prob(x, y), channel.log_prob(weights, y)
            found.append(
                [*values, *(torch.autograd.grad(value.sum(), channel.factor)[0] for value in values)]
            )
    assert all(map(torch.equal, *found))
    whole = channel.log_likelihood(Record(x, y)) * x.numel() * math.log(2)
    assert_close(found[0][0].sum(), whole)
    assert_close(found[0][2], torch.autograd.grad(whole, channel.factor)[0])


def test_results_that_are_alive_together_keep_their_own_messages():
    channel, x, y, _ = example_batch("gilbert-elliott", 4, 30)
    alone = [torch.autograd.grad(channel(x[[i]], y[[i]]), channel.factor) for i in range(4)]
    values = [channel(x[[i]], y[[i]]) for i in range(4)]
    for _ in range(2):
        assert_close(
            [torch.autograd.grad(value, channel.factor, retain_graph=True) for value in values], alone
        )


@pytest.mark.parametrize("kind", ["classical", "quantum", "readout", "trellis, losses", "phase"])
@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:`torch.jit.script`")
def test_torch_func_agrees_with_autograd(kind):
    channel = KINDS[kind]()
    results, origin = along_a_line(channel), torch.zeros(3, dtype=torch.float64)
    mixture, gradient, hessian = derivatives(results, origin, slice(None))
    assert_close(torch.func.grad(mixture)(origin), gradient)
    assert_close(torch.func.hessian(mixture)(origin), hessian)
    jacobian = torch.autograd.functional.jacobian(results, origin, vectorize=True)
    assert_close(torch.func.jacrev(results)(origin), jacobian)
    points = torch.tensor([[0.0, 0, 0], [0.3, 0, 0.1]], dtype=torch.float64)
    assert_close(torch.func.vmap(results)(points), torch.stack([results(point) for point in points]))

    def one(parameters, x, y):
        return torch.func.functional_call(channel, parameters, (x[None], y[None]))[0]

    x, y, _ = batch_for(channel)
    parameters = dict(channel.named_parameters())
    each = torch.func.vmap(torch.func.grad(one), (None, 0, 0))(parameters, x, y)
    last = torch.autograd.grad(channel(x, y)[-1], list(parameters.values()), materialize_grads=True)
    assert_close([part[-1] for part in each.values()], list(last))


@pytest.mark.parametrize("name", ["ising", "quantum-gilbert-elliott", "qubit-iq-readout", "dicode"])
def test_a_long_sequence_has_the_values_of_a_record(name):
    channel, x, y, _ = example_batch(name, 1, 20_000)
    record = Record(np.array(channel.input_labels)[x[0]], y[0])
    with torch.no_grad():
        assert_close(channel.log_prob(x, y)[0], channel.log_likelihood(record) * len(record) * math.log(2))
        decoded = qsclearn.decode(channel, record).posteriors
        np.testing.assert_allclose(channel.posteriors(y)[0], decoded, atol=1e-9)


@pytest.mark.parametrize("name", ["gilbert-elliott", "qubit-iq-readout", "dicode"])
def test_a_source_with_memory_is_the_default_prior_but_gives_no_gradient(name):
    channel, x, y, _ = example_batch(name, 2, 30)
    channel.source = Source([[0.9, 0.1], [0.3, 0.7]])
    with pytest.warns(UserWarning, match="give a prior"):
        found = channel.posteriors(y)
    decoded = qsclearn.decode(channel, Record(np.array(channel.input_labels)[x], y))
    np.testing.assert_allclose(found.flatten(0, 1), decoded.posteriors, atol=1e-12)


@pytest.mark.parametrize("quantum", [False, True])
def test_an_impossible_sequence_spoils_no_other(quantum, either_path):
    channel, x, y, _ = example_batch("ising", 300, 8)
    if quantum:  # in a turned basis, the zero comes from cancellation
        turn = oracles.isometry(np.random.default_rng(0), 2, 2)
        channel = QuantumStateChannel.from_kraus(turn @ channel.to_quantum().kraus() @ turn.conj().T)
    for row, place in enumerate([0, 3, 6]):
        x[row, place : place + 2], y[row, place + 1] = 0, 1
    for inputs in x, one_hot(x).double():
        values = channel.log_prob(inputs, y)
        assert values.isneginf().tolist() == [True] * 3 + [False] * 297
        others = channel.log_prob(inputs[3:], y[3:])
        assert_close(*(torch.autograd.grad(part.sum(), channel.factor) for part in (values, others)))
    with pytest.raises(InputError, match="3 of the sequences in y are impossible"):
        channel.posteriors(y, one_hot(x))


def test_a_state_that_is_never_reached_overflows_nothing():
    flips = np.array([[[0.01, 0.99], [0.99, 0.01]], [[0.99, 0.01], [0.01, 0.99]]])
    channel = FiniteStateChannel.from_law(flips[:, :, None] * np.eye(2), [1, 0])
    x = torch.zeros(1, 2000, dtype=torch.int64)
    weights = one_hot(x, 2).double().requires_grad_()
    for inputs in x, weights:
        value = channel.log_prob(inputs, x)
        assert value.item() == pytest.approx(2000 * math.log(0.01))
        assert torch.autograd.grad(value, channel.factor)[0].isfinite().all()
    assert_close(channel.posteriors(x)[0, -1].tolist(), [0.01, 0.99])


def test_samples_that_fit_badly_at_a_high_snr_keep_their_value(either_path):
    """The best path of one use is thousands of nats behind at the next."""
    channel, x, _, weights = example_batch("epr4", 1, 5, snr_db=45)
    y, deviation = torch.randn(1, 5).double().requires_grad_(), 10 ** (-45 / 20)
    paths = torch.tensor(oracles.words(2, 8))
    means = (2.0 * paths - 1).double().unfold(1, 4, 1) @ torch.tensor([-0.5, -0.5, 0.5, 0.5]).double()
    logs = torch.distributions.Normal(means, deviation).log_prob(y).sum(1) - math.log(8)
    for inputs, chances in (x, one_hot(x, 2)), (one_hot(x, 2), one_hot(x, 2)), (weights, weights):
        priors = chances[0].double()[torch.arange(5), paths[:, 3:]].log().sum(1)
        found, expected = channel.log_prob(inputs, y)[0], (logs + priors).logsumexp(0)
        assert expected < -1000
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(value, y, retain_graph=True) for value in (found, expected)))
    certain = one_hot(x, 2).double().requires_grad_()
    assert torch.autograd.grad(channel.log_prob(certain, y), certain)[0].isfinite().all()


@pytest.mark.parametrize("name", ["gilbert-elliott", "qubit-iq-readout", "epr4"])
def test_a_float32_network_is_trained_through_the_channel(name):
    channel, x, y, _ = example_batch(name, 3, 5)
    before, after = torch.nn.Linear(4, 2), torch.nn.Linear(2, 2)
    if y.is_complex():
        y = after(torch.view_as_real(y).float())
    elif y.is_floating_point():
        y = after(y.float()[..., None].expand(-1, -1, 2))[..., 0]
    weights = before(torch.randn(3, 5, 4)).softmax(-1)
    found = channel.float().log_prob(weights, y)
    assert_close(found, channel.double().log_prob(weights.double(), y.double() if y.requires_grad else y))
    (found.sum() + channel.posteriors(y, weights).log().gather(2, x[..., None]).sum()).backward()
    for layer in [before, after] if y.requires_grad else [before]:
        assert layer.weight.grad.isfinite().all() and layer.weight.grad.any()
    with torch.inference_mode(), torch_path():
        assert_close(channel.posteriors(y, weights).sum(2), torch.ones(3, 5).double())


def test_a_channel_behind_the_projection_and_a_physical_one_are_layers_too():
    plain = QuantumStateChannel(2, 2, 2, seed=0)
    x, y, _ = batch_for(plain)
    projected = plain.through_layer()
    assert_close(projected.log_prob(x, y), plain.log_prob(x, y), atol=1e-7, rtol=0)
    assert torch.autograd.grad(projected.log_prob(x, y).sum(), projected.factor)[0].any()
    physical, measured = (qsclearn.example(f"{name}-gilbert-elliott") for name in ("physical", "quantum"))
    assert_close(physical.log_prob(x, y), measured.log_prob(x, y))


@pytest.mark.parametrize("is_soft", [False, True])
def test_samples_follow_log_prob(is_soft):
    channel, count = KINDS["quantum"](), 20_000
    x, _, weights = batch_for(channel, 1, 2)
    inputs = weights if is_soft else x
    y = channel.sample(inputs.expand(count, *inputs.shape[1:]), torch.Generator().manual_seed(0))
    blocks = torch.tensor(oracles.words(3, 2))
    expected = count * channel.log_prob(inputs.expand(9, *inputs.shape[1:]), blocks).exp().detach()
    assert stats.chisquare(torch.bincount(3 * y[:, 0] + y[:, 1]), expected).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["readout", "readout, losses", "trellis, losses"])
def test_analogue_samples_have_a_score_of_mean_zero(kind):
    channel = KINDS[kind]()
    x, y, _ = batch_for(channel, 4000, 3)

    def scores(channel):
        moved = channel.copy()
        for parameter in moved.parameters():
            parameter.data += 1e-6
        return ((moved.log_prob(x, y) - channel.log_prob(x, y)) / 1e-6).detach()

    assert stats.ttest_1samp(scores(channel), 0).pvalue > 1e-3
    x = 1 - x
    assert channel.log_prob(x, y).mean() < channel.log_prob(1 - x, y).mean()


def test_a_generator_or_the_global_seed_repeats_a_draw():
    channel, x, _, _ = example_batch("phase-noise", 2, 6)
    generator = torch.Generator().manual_seed(5)
    first, second = channel.sample(x, generator), channel.sample(x, generator)
    torch.manual_seed(5)
    assert torch.equal(channel.sample(x), first) and not torch.equal(first, second)
    assert (first.dtype, first.shape) == (torch.complex128, x.shape)


def test_a_model_that_is_no_law_says_so():
    metric, x, y = trellis(causal=False), torch.zeros(1, 3).long(), torch.zeros(1, 3)
    metric.metadata = replace(metric.metadata, likelihood=trellis())
    for call in lambda: metric.log_prob(x, y), lambda: metric.sample(x), lambda: metric.posteriors(y):
        with pytest.raises(InputError, match=r"decoding metric.*likelihood_channel"):
            call()
    tuned = trellis()
    tuned.metadata = replace(tuned.metadata, tuned=True)
    with pytest.warns(UserWarning, match="tuned for the bound"):
        tuned.sample(x)


ZEROS, HALVES = torch.zeros(2, 3, dtype=torch.int64), torch.full((2, 3, 2), 0.5)


@pytest.mark.parametrize(
    ("name", "x", "y", "cause"),
    [
        ("ising", ZEROS[0], ZEROS[0], r"shape \[batch, n\].*x\[None\]"),
        ("ising", ZEROS, ZEROS[:, :2], r"agree in their shape.*\[2, 3\] and \[2, 2\]"),
        ("ising", HALVES[:1], ZEROS, "agree in their shape"),
        ("ising", ZEROS + 2, ZEROS, "x holds the index 2, which is out of the range 0 to 1"),
        ("ising", ZEROS, ZEROS - 1, "y holds the index -1"),
        ("ising", ZEROS, ZEROS + 0.5, r"outputs are discrete.*\.long\(\)"),
        ("ising", ZEROS[:, :0], ZEROS[:, :0], "x is empty"),
        ("ising", [[0, 1], [0]], ZEROS, "unequal lengths"),
        ("ising", [["a"]], ZEROS, "For labels"),
        ("ising", ZEROS.to("meta"), ZEROS, "x is on meta, but the channel is on cpu"),
        ("ising", HALVES[..., :1], ZEROS, r"weights of shape \[batch, n, 2\]"),
        ("ising", HALVES * 1.01, ZEROS, "some sum to 1.01.*softmax"),
        ("ising", HALVES + torch.tensor([1, -1]), ZEROS, "one is negative: -0.5"),
        ("ising", HALVES * math.nan, ZEROS, "NaN or infinity"),
        ("dicode", ZEROS, ZEROS * 1j, "reads 1 real sample a use"),
        ("dicode", ZEROS, ZEROS + math.inf, "y holds infinity"),
        ("dicode", ZEROS, ZEROS + math.nan, "this channel loses none"),
        ("phase-noise", ZEROS, ZEROS + 0.5, r"1 complex sample a use.*\[batch, n, 2\] for I and Q"),
    ],
)
def test_bad_input_is_named(name, x, y, cause):
    with pytest.raises(InputError, match=cause):
        qsclearn.example(name).log_prob(x, y)


def test_the_other_methods_and_vmap_check_their_input_too():
    channel = qsclearn.example("ising")
    for cause, call in {
        "weights in prior must be probabilities": lambda: channel.posteriors(ZEROS, 2 * HALVES),
        "prior and y must agree": lambda: channel.posteriors(ZEROS, HALVES[:1]),
        "index 3": lambda: channel.sample(ZEROS + 3),
        "index -1": lambda: torch.func.vmap(channel.log_prob)(
            torch.stack([ZEROS, ZEROS - 1]), HALVES.movedim(2, 0).long()
        ),
        "Call sample first": lambda: torch.func.vmap(channel.sample)(ZEROS[None]),
    }.items():
        with pytest.raises(InputError, match=cause):
            call()
