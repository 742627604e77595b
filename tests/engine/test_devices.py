"""What a training step on analogue outputs asks of a device. Meta tensors stand in: they can't be read."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from layer_support import KINDS, trellis
from torch.utils._python_dispatch import TorchDispatchMode

import qsclearn
from qsclearn.channels.trellis import phase
from qsclearn.checking import cases
from qsclearn.engine import uploads
from qsclearn.rates.terms import total

FITS = Path(__file__).parents[1] / "fixtures" / "format2" / "pickles"
META = torch.device("meta")
# torch.use_deterministic_algorithms lists these as adding in no fixed order on CUDA.
UNORDERED = {"index_add", "scatter_add", "scatter_reduce", "convolution", "convolution_backward"}
USES = 24


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.uploads = set(), []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.overloadpacket.__name__.rstrip("_"))
        if function is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_meta:
            self.uploads.append(result.numel())
        return result


@pytest.mark.parametrize("name", ["fit-filter", "fit-carrier", "fit-readout"])
def test_a_second_gradient_reads_nothing_back_uploads_no_samples_and_adds_in_order(name):
    result = pickle.loads((FITS / f"{name}.pkl").read_bytes())["thing"]
    record = qsclearn.simulate(result.likelihood_channel, 3, shots=USES // 3, seed=0)
    symbols, source = result.channel.metadata.coding.encode(record), result.channel.source.frozen()
    channel = result.channel.to(META)
    for watch in Watch(), Watch():
        with watch:
            total(channel.distribution(), symbols, "lower-bound", source).backward()
    assert not watch.names & UNORDERED and max(watch.uploads, default=0) < USES


@pytest.mark.parametrize("cells", [0.0, 0.3, 0.71, 1.6, 40.0])
def test_a_devices_law_of_the_phase_is_the_hosts_with_its_gradient(cells, rng):
    step = torch.tensor(cells * 2 * np.pi / 16, requires_grad=True, dtype=torch.float64)
    width = step * 16 / (2 * np.pi)
    narrow = torch.stack([width**2 / 2, 1 - width**2, width**2 / 2])
    laws = phase.step_law(step, 16), phase._over_the_whole_circle(width, narrow, 16)
    host, device = (phase.circulant(law, 16) for law in laws)
    weights = torch.from_numpy(rng.normal(size=(16, 16)))
    torch.testing.assert_close(device, host)
    torch.testing.assert_close(
        *(torch.autograd.grad((each * weights).sum(), step) for each in (device, host))
    )


def test_an_upload_is_kept_while_its_array_lives_and_within_the_limit(monkeypatch):
    def upload(array):
        return uploads.uploaded(array, META, np.copy)

    monkeypatch.setattr(uploads, "_kept", {})
    monkeypatch.setattr(uploads, "MOST_BYTES", 100)
    samples = np.zeros(20)
    assert upload(samples[:5]) is upload(samples[:5]) is not upload(samples[5:10])
    assert upload(samples) is not upload(samples)
    del samples
    assert not uploads._kept


@pytest.mark.parametrize(
    "case", [case for case in cases.SMALL if "losses" in case.name], ids=lambda c: c.name
)
def test_a_second_gradient_uploads_no_marks_of_losses_or_pilots(case):
    symbols = case._replace(uses=USES, pilots=True).symbols()
    channel, source = case.build().to(META), qsclearn.Source([0.5, 0.5]).frozen()
    assert symbols.lost.any()
    for watch in Watch(), Watch():
        with watch:
            total(channel.distribution(), symbols, "lower-bound", source).backward()
    assert max(watch.uploads, default=0) < USES


@pytest.mark.parametrize("kind", ["states", "phase, states, losses"])
def test_hidden_states_add_no_upload_and_no_unordered_sum(kind):
    channel, source = KINDS[kind](), qsclearn.Source([0.5, 0.5]).frozen()
    x, lengths = np.arange(USES) % 2, np.array([USES])
    symbols = channel.distribution().sample(x, lengths, np.random.default_rng(0))
    watches = []
    for each in channel.to(META), trellis(memory=1, columns=2, losses=channel.shape.has_loss).to(META):
        for watch in Watch(), Watch():
            with watch:
                total(each.distribution(), symbols, "lower-bound", source).backward()
        watches.append(watch)
    assert watches[0].uploads == watches[1].uploads and not watches[0].names & UNORDERED
