"""A channel from its YAML description."""

import os
from typing import Any

from qsclearn.channels.base import Channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.examples import example
from qsclearn.channels.physical import MemoryChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.sources import as_source
from qsclearn.errors import InputError
from qsclearn.io.files import read_yaml

_FORMS: dict[str, Any] = {
    "law": FiniteStateChannel.from_law,
    "kraus": QuantumStateChannel.from_kraus,
    "choi": QuantumStateChannel.from_choi,
    "operators": MemoryChannel,
}
_EXTRAS = ("initial_state", "inputs", "outputs")
_PHYSICAL = ("size", "ensemble", "povm")


def _build(keys: dict[str, Any]) -> Channel:
    forms = [form for form in ("example", *_FORMS) if form in keys]
    if len(forms) != 1:
        raise InputError(
            "A channel description needs exactly one of the keys example, law, kraus, choi and operators."
        )
    extras = _EXTRAS + _PHYSICAL * (forms[0] == "operators")
    body, law = keys.pop(forms[0]), keys.pop("input_law", None)
    if forms[0] == "example":
        if "name" in keys:
            raise InputError("Unknown key 'name'. The example's name goes after 'example:'.")
        channel = example(body, **keys)
    elif unknown := sorted(set(keys) - set(extras)):
        raise InputError(
            f"Unknown key {unknown[0]!r}. Beside {forms[0]} go {', '.join(extras)} and input_law."
        )
    elif forms[0] == "operators" and "size" not in keys:
        raise InputError("Beside operators goes size, the dimension of the memory; 1 for none.")
    else:
        channel = _FORMS[forms[0]](body, **keys)
    if law is not None:
        channel.source = as_source(law, channel.inputs)
    return channel


def read_description(path: str | os.PathLike[str]) -> Channel:
    keys = read_yaml(path)
    try:
        return _build(keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
