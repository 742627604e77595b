"""The trellis channel against a plain NumPy evaluation of its saved arrays."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from layer_support import state_arrays
from scipy import special, stats

import qsclearn
from qsclearn import InputError, Source
from qsclearn.channels import loading
from qsclearn.channels.trellis import TrellisChannel, distribution
from qsclearn.channels.trellis.filtering import convolve
from qsclearn.engine.trellis import chunks
from qsclearn.io.modelfile import Entries
from qsclearn.rates.terms import terms, total
from qsclearn.records.symbols import Symbols

KINDS = {
    "metric": {"causal": False, "lead": 1, "columns": 3, "width": 2},
    "causal": {"columns": 2},
    "metric with a phase": {"causal": False, "lead": 2, "columns": 2, "phases": 8},
    "causal with a phase": {"columns": 2, "phases": 8},
    "causal with a phase and more columns": {"columns": 4, "phases": 8},
    "metric with states": {"causal": False, "lead": 1, "columns": 1, "states": 3},
    "causal with states": {"columns": 2, "states": 2},
    "causal with a phase and states": {"columns": 2, "phases": 8, "states": 2},
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
SOURCES = Source([0.3, 0.7]), Source([[0.9, 0.1], [0.4, 0.6]])


def random_arrays(rng, *, columns, causal=True, lead=0, width=None, phases=1, memory=2, taps=3, states=1):
    width, branches = width or columns, 2 ** (memory + 1)
    taps = 0.2 * rng.normal(size=(taps, columns, width))
    taps[lead] += 1.5 * np.eye(columns, width)
    return {
        "format_version": 2,
        "causal": causal,
        "lead": lead,
        "phases": phases,
        "centre": rng.normal(size=columns),
        "whitening": np.eye(columns) + 0.2 * rng.normal(size=(columns, columns)),
        "limit": 6.0,
        "filter": taps,
        "bias": 0.3 * rng.normal(size=width),
        "means": rng.normal(size=(branches, 2 if phases > 1 else width)),
        "deviations": rng.uniform(0.7, 1.3, branches),
        "floor": 0.03,
        "spread": rng.uniform(1, 2, width),
        "earlier": np.array([0.4, 0.6]),
        "phase_step": 0.4 * (phases > 1),
        "frequency": 0.3 * (phases > 1),
    } | (state_arrays(rng, states, width == 2) if states > 1 else {})


def channel_of(arrays):
    return TrellisChannel.from_entries(Entries(arrays))


def symbols_of(x, y, lengths=None, weights=None):
    missing = np.isnan(y).any(1)
    lengths = np.array([len(x)] if lengths is None else lengths)
    samples = np.where(missing[:, None], 123.0, y)
    return Symbols(np.array(x, np.uint8), missing.astype(np.uint8), lengths, weights, 2, 1, samples)


def rough_record(rng, columns, uses=6):
    """With a missing output and an outlier."""
    y = rng.normal(size=(uses, columns))
    y[1], y[3, 0] = np.nan, 40
    return rng.integers(2, size=uses), y


def student(z, spread):
    return stats.multivariate_t.pdf(z, shape=np.diag(spread**2), df=3)


def plain_q(a, x, y):
    """q(y | x) for one sequence, from the equations of the documentation."""
    s, (branches, rank), phases = (y - a["centre"]) @ a["whitening"], a["means"].shape, int(a["phases"])
    usable, floor = np.abs(s).max(1) <= a["limit"], a["floor"]
    memory, cells = int(np.log2(branches)) - 1, a["phase_step"] * phases / (2 * np.pi)
    gains, scales = a.get("state_gains", np.ones((1, 1))), a.get("state_scales", np.ones(1))
    start, moves = a.get("state_start", np.ones(1)), a.get("state_moves", np.ones((1, 1)))
    centres = gains[None, :, None] * a["means"]
    if phases > 1 or gains.shape[1] == 2:
        points = np.outer(gains @ [1, 1j][: gains.shape[1]], a["means"] @ [1, 1j])
        centres = [(points * np.exp(2j * np.pi * p / phases))[..., None].view(float) for p in range(phases)]
    deviations = np.outer(scales, a["deviations"])[..., None]
    factors = np.ones((len(x), phases, len(start), branches))
    for t in range(len(x)):
        z, lost, read = a["bias"].copy(), 0.0, 0
        for j, tap in enumerate(a["filter"]):
            at = t + a["lead"] - j
            if 0 <= at < len(x) and (usable[at] or (a["causal"] and j == 0)):
                z, read = z + s[at] @ tap, read + 1
            else:
                lost += (tap**2).sum()
        if np.isnan(z).any() or not read:
            continue
        if phases > 1:
            z[:2] = np.array([(z[0] + 1j * z[1]) * np.exp(-1j * a["frequency"] * t)]).view(float)
        gaussians = stats.norm.pdf(z[:rank], np.array(centres), deviations).prod(-1)
        weight = floor + (0 if a["causal"] else (lost / 8) ** 2)
        factors[t] = (1 - floor) * gaussians + weight * student(z[:rank], a["spread"][:rank])
        if a["causal"]:
            factors[t] *= abs(np.linalg.det(a["whitening"] @ a["filter"][0]))
        if rank < len(z):
            rest = z[rank:]
            factors[t] *= (1 - floor) * stats.norm.pdf(rest).prod() + floor * student(
                rest, a["spread"][rank:]
            )
    q = 0
    for before in itertools.product((0, 1), repeat=memory):
        sent, alpha = [*before, *x], np.tile(start / phases, (phases, 1))
        for t in range(len(x)):
            alpha = alpha + cells**2 * (np.roll(alpha, 1, 0) / 2 - alpha + np.roll(alpha, -1, 0) / 2)
            branch = sum(sent[memory + t - k] << k for k in range(memory + 1))
            alpha = (alpha * factors[t, ..., branch]) @ moves
        q += a["earlier"][list(before)].prod() * alpha.sum()
    return q


@each_kind
def test_the_saved_arrays_give_the_same_figure_in_plain_numpy(kind, rng, tmp_path):
    channel = channel_of(random_arrays(rng, **kind))
    with torch.no_grad():
        for parameter in channel.parameters():
            parameter += 0.01 * torch.from_numpy(rng.normal(size=parameter.shape))
    channel.set_floor(0.001)
    channel.save(tmp_path / "model.npz")
    x, y = rough_record(rng, kind["columns"], 9)
    arrays, symbols = (
        dict(np.load(tmp_path / "model.npz")),
        symbols_of(x, y, [6, 1, 2], np.array([1.0, 3, 2])),
    )
    each = np.log2([plain_q(arrays, x[part], y[part]) for part in (slice(6), slice(6, 7), slice(7, 9))])
    for model in channel.distribution(), qsclearn.load(tmp_path / "model.npz").distribution():
        assert np.add.reduceat(model.log_terms(symbols), [0, 6, 7]) == pytest.approx(each)
        assert model.log_probability(symbols).item() == pytest.approx(each @ symbols.weights)


@each_kind
@pytest.mark.parametrize("source", SOURCES, ids=["independent", "markov"])
def test_the_output_law_and_the_posteriors_sum_over_all_inputs(kind, source, rng):
    """This is what makes the figure a bound."""
    model = channel_of(random_arrays(rng, **kind)).distribution()
    x, y = rough_record(rng, kind["columns"], 5)
    words = np.array(list(itertools.product((0, 1), repeat=5)))
    every = symbols_of(words.ravel(), np.tile(y, (32, 1)), np.full(32, 5))
    joint = 2 ** (model.log_terms(every) + source.log_terms(every)).reshape(32, 5).sum(1)
    assert model.log_terms(symbols_of(x, y), source).sum() == pytest.approx(np.log2(joint.sum()))
    assert model.posteriors(symbols_of(x, y), source)[:, 1] == pytest.approx(joint @ words / joint.sum())


def test_a_causal_model_integrates_to_one(rng):
    model = channel_of(random_arrays(rng, columns=1, taps=2) | {"limit": 2.0}).distribution()
    edges = np.sinh(np.linspace(-5.5, 5.5, 301))
    grid, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    y = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 1)
    pairs = symbols_of(np.tile([1, 0], 300**2), y, np.full(300**2, 2))
    density = 2 ** model.log_terms(pairs).reshape(300, 300, 2).sum(-1)
    assert widths @ density @ widths == pytest.approx(1, abs=1e-3)


@each_kind
def test_every_parameter_has_the_gradient_of_finite_differences(kind, rng):
    channel = channel_of(random_arrays(rng, **kind))
    symbols = symbols_of(*rough_record(rng, kind["columns"], 12), [8, 4], np.array([1.0, -0.5]))
    objective = "likelihood" if channel.is_law else "lower-bound"

    def value():
        return total(channel.distribution(), symbols, objective, SOURCES[1])

    value().backward()
    for parameter in channel.trained_parameters(False):
        direction, values = torch.from_numpy(rng.normal(size=parameter.shape)), []
        with torch.no_grad():
            for step in (1e-6, -2e-6):
                parameter += step * direction
                values.append(value().item())
            parameter += 1e-6 * direction
        found = (parameter.grad * direction).sum().item()
        assert found == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5, abs=1e-6)


@each_kind
def test_chunks_change_neither_value_nor_gradient(kind, rng, monkeypatch):
    channel, (x, y) = channel_of(random_arrays(rng, **kind)), rough_record(rng, kind["columns"], 30)
    found = []
    for length in (1000, 7):
        monkeypatch.setattr(chunks, "LONGEST_CHUNK", length)
        monkeypatch.setattr(distribution, "LONGEST_CHUNK", length)
        symbols = symbols_of(x, y, [11, 0, 3, 16], np.array([1.0, 1, 2, 3]))
        value = channel.distribution().log_probability(symbols)
        gradient = torch.autograd.grad(value, channel.weights)[0].flatten()
        found.append([value.item(), *gradient.tolist(), *channel.distribution().log_terms(symbols)])
    assert found[1] == pytest.approx(found[0])


@each_kind
def test_the_filter_reads_neither_other_sequences_nor_the_inputs(kind, rng):
    model, (x, y) = (
        channel_of(random_arrays(rng, **kind)).distribution(),
        rough_record(rng, kind["columns"], 18),
    )
    other = y + 1
    other[6:12] = y[6:12]
    first, second = (
        model.log_terms(symbols_of(*pair, [6, 6, 6]), SOURCES[0]) for pair in ((x, y), (1 - x, other))
    )
    assert first[6:12] == pytest.approx(second[6:12], abs=1e-12)
    assert first[6:12] == pytest.approx(model.log_terms(symbols_of(x, y).between(6, 12), SOURCES[0]))


@given(st.integers(1, 9), st.integers(1, 30), st.integers(1, 3), st.integers(1, 3))
def test_the_convolution_is_numpys(length, count, columns, width):
    rng = np.random.default_rng(0)
    signal, taps = rng.normal(size=(count + length - 1, columns)), rng.normal(size=(length, columns, width))
    expected = [
        sum(np.convolve(signal[:, c], taps[:, c, d], "valid") for c in range(columns)) for d in range(width)
    ]
    assert (
        pytest.approx(np.array(expected))
        == convolve(torch.from_numpy(signal), torch.from_numpy(taps)).numpy().T
    )


@pytest.mark.parametrize("kind", [kind for name, kind in KINDS.items() if "causal" in name])
def test_samples_follow_the_density(kind, rng):
    """Under the true law, the gradient of the log-likelihood has mean 0 in every direction."""
    arrays = random_arrays(rng, **kind)
    channel = channel_of(arrays | {"phases": 64 if arrays["phases"] > 1 else 1})
    gradients = []
    for _ in range(20):
        drawn = channel.distribution().sample(rng.integers(2, size=600), np.full(100, 6), rng)
        value = channel.distribution().log_probability(drawn)
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(value, list(channel.parameters()))])
        )
    found = torch.stack(gradients).numpy()
    trained = found[:, found.any(0)]  # the first state's gain is not
    assert stats.ttest_1samp(trained, 0).pvalue.min() > 1e-5


def test_residuals_are_white_from_the_first_use_on(rng):
    channel = channel_of(random_arrays(rng, columns=2) | {"floor": 0.0})
    drawn = channel.distribution().sample(rng.integers(2, size=40_000), np.full(10_000, 4), rng)
    residuals = channel.residuals(drawn).reshape(-1, 4, 2)
    assert residuals.mean(0) == pytest.approx(0, abs=0.04) and residuals.std(0) == pytest.approx(1, abs=0.04)
    assert np.isnan(channel.residuals(replace(drawn, y=drawn.y + 1))).all()


def test_residuals_are_gaussian_in_short_bursts(rng):
    states = {"state_scales": np.array([1.0, 4]), "state_moves": np.array([[0.9, 0.1], [0.5, 0.5]])}
    channel = channel_of(random_arrays(rng, columns=1, states=2) | states | {"floor": 0.0, "limit": 1e3})
    drawn = channel.distribution().sample(rng.integers(2, size=20_000), np.array([20_000]), rng)
    assert stats.kstest(channel.residuals(drawn)[:, 0], "norm").pvalue > 1e-3


def test_states_are_written_in_a_format_that_earlier_readers_refuse(rng):
    versions = [
        channel_of(random_arrays(rng, columns=1, states=k)).entries()["format_version"] for k in (1, 2)
    ]
    assert versions == [2, 3]


def test_the_impulse_response_includes_the_autoregression(rng):
    plain = {"filter": np.array([2.0, -1.0]).reshape(2, 1, 1), "whitening": np.array([[0.1]])}
    channel = channel_of(
        random_arrays(rng, columns=1, memory=0) | plain | {"means": np.array([[1.0], [7.0]])}
    )
    assert channel.impulse_response()[:4, 0] == pytest.approx(30 * 0.5 ** np.arange(4))


@each_kind
def test_a_blueprint_and_a_state_give_the_channel_back(kind, rng):
    channel = channel_of(random_arrays(rng, **kind))
    assert all(type(value) in (int, bool, str) for value in channel.blueprint().values())
    other = loading.build(channel.blueprint() | {"meta": channel.metadata.to_json()})
    other.load_state_dict(channel.state_dict())
    assert all(np.array_equal(array, other.arrays()[name]) for name, array in channel.arrays().items())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"floor": 1.0}, "floor"),
        ({"deviations": np.zeros(8)}, "positive"),
        ({"means": np.zeros((6, 2)), "deviations": np.ones(6)}, "size must be one of"),
        ({"means": np.zeros((8, 1))}, "a column for each"),
        ({"lead": 1}, "causal"),
        ({"filter": np.zeros((2, 2, 2))}, "invertible"),
        ({"bias": np.array([np.nan, 0])}, "NaN"),
        ({"centre": np.zeros(3)}, "shape"),
        ({"earlier": np.array([0.5, 0.6])}, "sum"),
        ({"frequency": 0.1}, "phases"),
        ({"phases": 10**6}, "phases"),
        ({"state_moves": np.array([[0.5, 0.6], [0.5, 0.4]])}, "sum"),
        ({"state_moves": np.eye(3)}, "for the 2 states"),
        ({"state_gains": np.ones((2, 3))}, "1 column"),
        ({"state_scales": np.zeros(2)}, "positive"),
    ],
)
def test_invalid_arrays_are_refused(change, message, rng):
    with pytest.raises(InputError, match=message):
        channel_of(random_arrays(rng, columns=2, states=2) | change)


@pytest.mark.parametrize("snr_db", [-5, 3])
def test_binary_inputs_in_gaussian_noise_have_the_rate_of_the_integral(snr_db):
    snr, (nodes, weights) = 10 ** (snr_db / 10), special.roots_hermitenorm(80)
    exact = 1 - weights @ np.logaddexp(0, -2 * snr - 2 * np.sqrt(snr) * nodes) / weights.sum() / np.log(2)
    for constellation, dimensions in ("pam2", 1), ("qam4", 2):
        channel = qsclearn.example(
            "gaussian-interference", taps=[2], constellation=constellation, snr_db=snr_db
        )
        found = qsclearn.rate(channel, length=100_000).rate
        assert found.value == pytest.approx(dimensions * exact, abs=4 * found.stderr)


@pytest.mark.parametrize(
    ("name", "reference"), [("dicode", 0.8106), ("epr4", 0.7822), ("phase-noise", 1.6045)]
)
def test_rates_at_5_db_match_independent_simulations(name, reference):
    found = qsclearn.rate(qsclearn.example(name, snr_db=5), length=200_000).rate
    assert found.value == pytest.approx(reference, abs=4 * found.stderr)


def test_a_link_sends_its_labels_through_its_taps():
    taps = [1, 0.5j, -0.2]
    channel = qsclearn.example("gaussian-interference", taps=taps, constellation="qam16", noise=0.1)
    record = qsclearn.simulate(channel, 20_000, seed=0)
    assert np.mean(np.abs(channel.input_labels) ** 2) == pytest.approx(1)
    assert np.std(record.y[2:] - np.convolve(record.x, taps, "valid")) == pytest.approx(0.1, rel=0.02)
    assert channel.impulse_response()[:, 0] == pytest.approx(taps)
    assert channel.log_likelihood(record).item() == pytest.approx(-np.log2(np.pi * np.e * 0.01), abs=0.05)


def test_a_simulated_phase_is_a_continuous_wiener_process():
    channel = qsclearn.example("phase-noise", snr_db=120, step=0.01, frequency=-0.2)
    record = qsclearn.simulate(channel, 20_000, seed=0)
    steps = np.diff(np.unwrap(np.angle(record.y / record.x)))
    assert stats.kstest(steps, stats.norm(-0.2, 0.01).cdf).pvalue > 1e-3


def test_a_wide_phase_step_leaves_nothing_in_the_phase():
    channel = qsclearn.example("phase-noise", step=10, snr_db=10)
    symbols = channel.metadata.coding.encode(qsclearn.simulate(channel, 500, seed=0))
    found = terms(channel.distribution(), symbols, "lower-bound", Source(np.full(4, 0.25)))
    assert found.mean() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("gaussian-interference", {"snr_db": 3, "noise": 1}, "either"),
        ("gaussian-interference", {"noise": 0}, "positive"),
        ("gaussian-interference", {"taps": [0, 0]}, "all be 0"),
        ("gaussian-interference", {"taps": [1] * 14}, "states"),
        ("gaussian-interference", {"constellation": "qam8"}, "square"),
        ("gaussian-interference", {"constellation": [1, 1]}, "different"),
        ("dicode", {"snr_db": 1e4}, "SNR"),
        ("phase-noise", {"step": -1}, "step"),
    ],
)
def test_bad_examples_are_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        qsclearn.example(name, **parameters)
