"""The kinds of model that a file may hold and a fit may try. This imports neither torch nor NumPy."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple

from qsclearn.channels.families import CLASSICAL, EQUALISER, QUANTUM, TRELLIS, Family
from qsclearn.errors import InputError


class _Kind(NamedTuple):
    family: Family
    channel: type | str
    proposer: Callable[..., Any] | str


_KINDS: dict[str, _Kind] = {}
MODELS = ["auto", QUANTUM.name]  # the values of a fit's `model`. Messages name the paper's kind first


def register(family: Family, channel: type | str, proposer: Callable[..., Any] | str) -> None:
    """Add a kind. A class or function may be given as "module:name", and is then imported on demand.

    Args:
        family: its name and description, and which records it reads.
        channel: its subclass of `Channel`.
        proposer: takes a `fitting.contest.Contest`, and gives a list of candidates. Kinds may share one.
    """
    if family.name in _KINDS:
        raise InputError(f"There is a kind of model named {family.name!r} already.")
    _KINDS[family.name] = _Kind(family, channel, proposer)
    if family.name not in MODELS:
        MODELS.append(family.name)


def families() -> list[Family]:
    """In the order of their registration."""
    return [kind.family for kind in _KINDS.values()]


def class_of(name: object) -> Any:
    if name not in _KINDS:
        raise InputError(f"its kind is {name!r}, not {' or '.join(map(repr, _KINDS))}.")
    return _imported(_KINDS[str(name)].channel)


def proposer_of(family: Family) -> Any:
    return _imported(_KINDS[family.name].proposer)


def _imported(target: Any) -> Any:
    return resolve_name(target) if isinstance(target, str) else target


register(CLASSICAL, "qsclearn:FiniteStateChannel", "qsclearn.fitting.proposers.hidden:propose")
register(QUANTUM, "qsclearn:QuantumStateChannel", "qsclearn.fitting.proposers.hidden:propose")
register(TRELLIS, "qsclearn.channels.trellis:TrellisChannel", "qsclearn.fitting.proposers.trellis:propose")
register(EQUALISER, "qsclearn.channels.equaliser:EqualiserChannel", "qsclearn.fitting.equalisers:propose")
