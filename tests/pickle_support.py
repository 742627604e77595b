"""The public values of an object, and the script with which a release writes its pickles as fixtures.

To add a release: `cd tests/fixtures/formatN && PYTHONPATH=RELEASE python ../../pickle_support.py`.
"""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import torch

import qsclearn

_FIRST = 12  # entries of an array that are kept, beside its shape and its sum
_NOT_PUBLIC = "test_part", "curves"
_OF_MODULES = (
    *("kind", "inputs", "outputs", "size", "rank", "constraint", "subject_to", "floor", "delay", "source"),
    *("input_labels", "states", "law", "choi", "initial_state", "ensemble", "povm"),
    *("channel", "objective", "learning_rate"),
)
_SMALL = {"starts": 2, "max_steps": 20, "progress": False}


def _names(thing):
    if not dataclasses.is_dataclass(thing):
        return [name for name in _OF_MODULES if hasattr(thing, name)]
    names = [entry.name for entry in dataclasses.fields(thing)]
    names += [name for name, member in vars(type(thing)).items() if isinstance(member, property)]
    names += [name for name in ("interval", "to_dict") if hasattr(thing, name)]
    return [name for name in names if not name.startswith("_") and name not in _NOT_PUBLIC]


def attribute(thing, name):
    """An attribute, or what a method gives without arguments."""
    found = getattr(thing, name)
    return found() if callable(found) and not isinstance(found, torch.nn.Module) else found


def summary(array):
    array = array.numpy(force=True) if torch.is_tensor(array) else array
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], -1)
    total = None if array.dtype.kind == "U" else float(np.abs(array.astype(float)).sum())
    return {"shape": list(array.shape), "first": array.ravel()[:_FIRST].tolist(), "sum": total}


def described(thing):
    """Plain JSON values. An object becomes {"attributes": ...}."""
    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if isinstance(thing, Path | complex):
        return str(thing)
    if isinstance(thing, np.ndarray | torch.Tensor):
        return summary(thing)
    if isinstance(thing, dict):
        return {str(key): described(value) for key, value in thing.items() if key != "version"}
    if isinstance(thing, tuple | list):
        return [described(item) for item in thing]
    return {"attributes": {name: described(attribute(thing, name)) for name in _names(thing)}}


def _in_use(channel, law):
    """A fresh record of `law`, and what `channel` makes of it."""
    record = qsclearn.simulate(law, 200, seed=1)
    figures = {
        "log_likelihood": channel.log_likelihood(record).item(),
        "posteriors": summary(qsclearn.decode(channel, record).posteriors),
        "lower_bound": qsclearn.score(channel, record).lower_bound.value,
        "rate": described(qsclearn.rate(law, length=5000).rate),
    }
    return record, figures


def _of_every_release():
    example, source = qsclearn.example, qsclearn.Source([[0.7, 0.3], [0.4, 0.6]])
    link = example("intersymbol-interference")
    record = qsclearn.simulate(link, 1000, seed=0)
    periodic = qsclearn.Record(np.tile([0, 1, 1], 200), record.y[:600])
    bursts = example("gilbert-elliott")
    bursts.source = source
    labelled = qsclearn.QuantumStateChannel(["a", "b"], ["dark", "bright"], 2, rank=2, seed=0)
    return {
        "fit-classical": qsclearn.fit(record, model="classical", size=2, out="run", **_SMALL),
        "fit-quantum": qsclearn.fit(record, model="quantum", size=2, delay=0, **_SMALL),
        "fit-refused": qsclearn.fit(periodic, model="classical", size=1, delay=0, **_SMALL),
        "channel-classical": bursts,
        "channel-quantum": labelled,
        "channel-layer": qsclearn.QuantumStateChannel(2, 2, 2, constraint="cvxpylayers", seed=0),
        "source": source,
        "record-shots": qsclearn.Record([[0, 1, 1], [1]], [["dark", None, "bright"], ["bright"]]),
        "record-counts": qsclearn.Record(None, [[0, 1], [1, 1]], counts=[30, 12]),
        "rates": qsclearn.rate(bursts, auxiliary=example("binary-symmetric"), length=2000),
        "score": qsclearn.score(link, record),
        "decoded": qsclearn.decode(link, qsclearn.Record(record.x[:50], record.y[:50])),
        "forgetting": qsclearn.forgetting(bursts),
        "module": qsclearn.ChannelModule(example("gilbert-elliott"), objective="likelihood"),
    }


def _since_format_2():
    example = qsclearn.example
    link = qsclearn.simulate(example("dicode"), 1000, seed=0)
    readout = qsclearn.simulate(example("qubit-iq-readout"), 1000, seed=0)
    carrier = qsclearn.simulate(example("phase-noise", snr_db=12, step=0.05), 1000, seed=0)
    echoes = example("gaussian-interference", taps=[0.3, 1, 0.6, 0.3, 0.2], snr_db=12)
    optimised = {"order": 0, "length": 2000, "progress": False}
    return {
        "fit-trellis": qsclearn.fit(link, model="trellis", **_SMALL),
        "fit-filter": qsclearn.fit(
            qsclearn.simulate(echoes, 1000, seed=0), model="trellis", size=2, **_SMALL
        ),
        "fit-carrier": qsclearn.fit(carrier, model="trellis", size=1, **_SMALL),
        "fit-readout": qsclearn.fit(readout, model="quantum", size=2, delay=0, **_SMALL),
        "channel-unital": qsclearn.QuantumStateChannel(2, 2, 2, subject_to="unital", seed=0),
        "channel-physical": example("physical-gilbert-elliott"),
        "channel-readout": example("qubit-iq-readout"),
        "channel-trellis": example("epr4"),
        "channel-carrier": example("phase-noise"),
        "record-samples": qsclearn.Record([1j, -1j, 1j], [[0.1, 0.9j], [0.2, -1.1j], [0.0, 1.2j]]),
        "capacity-source": qsclearn.capacity(example("trapdoor"), **optimised | {"order": 1}),
        "capacity-states": qsclearn.capacity(example("amplitude-damping"), **optimised),
    }


def main():
    things = _of_every_release() | (_since_format_2() if hasattr(qsclearn, "capacity") else {})
    shutil.rmtree("run")
    folder, values = Path("pickles"), {}
    folder.mkdir()
    for name, thing in things.items():
        stored, values[name] = {"thing": thing}, {"thing": described(thing)}
        if name.startswith(("fit", "channel")) and name != "fit-refused":
            pair = (thing.channel, thing.likelihood_channel) if name.startswith("fit") else (thing, thing)
            stored["record"], values[name]["in_use"] = _in_use(*pair)
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(stored))
    torch.save(things["fit-classical"], folder / "fit-classical.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values.items()]
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
