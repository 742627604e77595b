"""Small channels of every kind, and the checks of their layers that the stand-in device runs too."""

import itertools
import math

import numpy as np
import torch
from torch.func import functional_call

import qsclearn
from qsclearn import FiniteStateChannel, QuantumStateChannel, Record
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.readout import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Samples


def floored(channel):
    channel.set_floor(0.02)
    return channel


def readout(hidden, outcomes, columns, is_complex=False):
    rng, standardiser = np.random.default_rng(0), Standardiser(columns)
    standardiser.centre += torch.from_numpy(rng.normal(size=columns))
    standardiser.whitening += torch.from_numpy(0.1 * rng.normal(size=(columns, columns)))
    roots = torch.from_numpy(np.eye(columns) + 0.1 * rng.normal(size=(outcomes, columns, columns)))
    means = torch.from_numpy(rng.normal(size=(outcomes, columns)))
    gaussians = Gaussians.of(standardiser, means, roots @ roots.mT, 0.05)
    return floored(ReadoutChannel(hidden, gaussians, Samples(columns // (1 + is_complex), is_complex)))


def state_arrays(rng, count, turns):
    return {
        "state_gains": rng.normal(0.5, 0.5, (count, 1 + turns)),
        "state_scales": rng.uniform(0.6, 2, count),
        "state_start": rng.dirichlet(np.full(count, 3)),
        "state_moves": rng.dirichlet(np.full(count, 2), count),
    }


def trellis(inputs=2, memory=2, columns=1, taps=3, phases=1, step=0.0, losses=False, causal=True, states=1):
    rng, branches = np.random.default_rng(0), inputs ** (memory + 1)
    weights = 0.2 * rng.normal(size=(taps, columns, columns))
    weights[0] += 1.5 * np.eye(columns)
    arrays = {
        "format_version": 3,
        "causal": causal,
        "lead": 0,
        "phases": phases,
        "centre": rng.normal(size=columns),
        "whitening": np.eye(columns) + 0.2 * rng.normal(size=(columns, columns)),
        "limit": 1.5,  # so that some samples are outliers
        "filter": weights,
        "bias": 0.3 * rng.normal(size=columns),
        "means": rng.normal(size=(branches, 2 if phases > 1 else columns)),
        "deviations": rng.uniform(0.7, 1.3, branches),
        "floor": 0.03,
        "spread": rng.uniform(1, 2, columns),
        "earlier": rng.dirichlet(np.full(inputs, 5)),
        "phase_step": step,
        "frequency": 0.3 * (phases > 1),
    }
    if losses:
        arrays |= {"survivals": np.array([0.8, 0.5]), "arrivals": rng.uniform(0.7, 1, branches)}
    if states > 1:
        arrays |= state_arrays(rng, states, columns == 2)
    return TrellisChannel.from_entries(Entries(arrays))


KINDS = {
    "classical": lambda: floored(FiniteStateChannel(3, 2, 5, seed=0)),
    "quantum": lambda: floored(QuantumStateChannel(2, 3, 2, seed=0)),
    "additive": lambda: FiniteStateChannel(2, 2, 2, seed=0).with_additive_noise(),
    "readout": lambda: readout(QuantumStateChannel(2, 3, 2, seed=0), 3, 2, is_complex=True),
    "readout, losses": lambda: readout(FiniteStateChannel(2, 3, 2, seed=0), 2, 1),
    "trellis": trellis,
    "trellis, no memory": lambda: trellis(inputs=3, memory=0, taps=1),
    "trellis, losses": lambda: trellis(memory=1, columns=2, taps=2, losses=True),
    "phase": lambda: trellis(memory=1, columns=2, phases=8, step=0.4),
    "wide phase, more columns, losses": lambda: trellis(columns=4, phases=5, step=1.3, losses=True),
    "states": lambda: trellis(memory=1, columns=2, states=3),
    "phase, states, losses": lambda: trellis(memory=1, columns=2, phases=8, step=0.4, states=2, losses=True),
}


def batch_for(channel, batch=3, uses=4):
    """Indices x, their outputs y, and weights with an exact zero. Each is on the CPU."""
    generator = torch.Generator().manual_seed(1)
    x = torch.randint(channel.inputs, (batch, uses), generator=generator)
    weights = torch.rand(batch, uses, channel.inputs, dtype=torch.float64, generator=generator)
    weights[0, 0, 0] = 0
    return x, channel.sample(x, generator), weights / weights.sum(2, keepdim=True)


def enumerated(channel, y, weights):
    """ln W(y | x) for every x, by `log_likelihood`; and from those, ln W(y) and the posteriors of one y."""
    uses, labels = len(y), np.array(channel.input_labels)
    words = np.array(list(itertools.product(range(channel.inputs), repeat=uses)))
    with torch.no_grad():
        bits = [channel.log_likelihood(Record(labels[x], y)).item() for x in words]
    logs = np.array(bits) * uses * math.log(2)
    joint = np.exp(logs) * weights.numpy()[np.arange(uses), words].prod(1)
    posteriors = np.einsum("w,wtx->tx", joint, np.eye(channel.inputs)[words]) / joint.sum()
    return torch.from_numpy(words), logs, math.log(joint.sum()), posteriors


class Call(torch.nn.Module):
    """`functional_call` reaches only `forward`."""

    def __init__(self, channel):
        super().__init__()
        self.channel = channel

    def forward(self, x, y, weights):
        channel = self.channel
        posteriors = channel.posteriors(y, weights).flatten()
        return torch.cat([channel.log_prob(x, y), channel.log_prob(weights, y), posteriors])


def along_a_line(channel, device="cpu"):
    """All results as functions of three steps: in the parameters, the weights and any samples."""
    x, y, weights = batch_for(channel)
    generator = torch.Generator().manual_seed(2)

    def direction(tensor):
        return torch.randn(tensor.shape, dtype=tensor.dtype, generator=generator).to(device)

    call = Call(channel.copy().to(device))
    lines = {name: (part.detach(), 0.1 * direction(part)) for name, part in call.named_parameters()}
    in_weights, in_y = direction(weights), direction(y) if y.dtype != torch.int64 else None
    x, y, weights = x.to(device), y.to(device), weights.to(device)

    def results(steps):
        parameters = {name: origin + steps[0] * slope for name, (origin, slope) in lines.items()}
        moved = weights + 0.1 * steps[1] * (in_weights - in_weights.mean(2, keepdim=True))
        if len(steps) == 2 or in_y is None:  # samples that need no gradient take another path
            return functional_call(call, parameters, (x, y, moved))
        return functional_call(call, parameters, (x, y + steps[2] * in_y, moved))

    return results


def derivatives(results, steps, part):
    """The gradient of a fixed mixture of some results, and its Hessian, by autograd."""

    def mixture(steps):
        values = results(steps)[part]
        return values @ torch.linspace(-1, 2, len(values), dtype=torch.float64).to(steps.device)

    steps = steps.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(mixture(steps), steps)
    return mixture, gradient, torch.autograd.functional.hessian(mixture, steps)


def assert_same_on(device, kind):
    channel = KINDS[kind]()
    x = batch_for(channel)[0]
    found = []
    for place in "cpu", device:
        results, steps = along_a_line(channel, place), torch.zeros(3, dtype=torch.float64).to(place)
        drawn = channel.copy().to(place).sample(x.to(place), torch.Generator().manual_seed(0))
        found.append([results(steps), *derivatives(results, steps, slice(None))[1:], drawn])
        assert {part.device.type for part in found[-1]} == {torch.device(place).type}
    for on_cpu, on_device in zip(*found, strict=True):
        torch.testing.assert_close(on_device.cpu(), on_cpu, rtol=1e-9, atol=1e-9, equal_nan=True)


def example_batch(name, batch, uses, **parameters):
    channel = qsclearn.example(name, **parameters)
    return channel, *batch_for(channel, batch, uses)
