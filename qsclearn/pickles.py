"""Keeps the pickles of earlier releases loading: a pickle names each class's module, and each attribute.

A module that moves gets a line in `MOVED`. A class that leaves a module which stays must still be imported
there. A class whose attributes change derives from `Upgradable`, and gets a function in `_UPGRADES`.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

State = dict[str, Any]

# Each module that is gone, and those that hold its classes now. A package that is gone needs no line.
MOVED: dict[str, tuple[str, ...]] = {
    "qsclearn.training.result": ("qsclearn.fitting.result",),
}


def _moved_attribute(former: str, name: str) -> Any:
    for home in MOVED.get(former, ()):
        module = import_module(home)
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {former!r} has no attribute {name!r}")


class _FormerModules:
    """The finder and loader of stand-ins for the modules in `MOVED`. Python asks it after all others."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(former.startswith(f"{name}.") for former in MOVED)
        if name not in MOVED and not is_package:
            return None
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_moved_attribute, module.__name__)


def find_moved_modules() -> None:
    sys.meta_path.append(_FormerModules())


def _renamed(names: dict[str, str], state: State) -> State:
    return {names.get(name, name): value for name, value in state.items()}


def _fit_result(state: State) -> State:
    if "_test" not in state:
        return state
    state = _renamed({"_test": "test_part", "warnings": "cautions"}, state)
    del state["_names"]
    state["refusal"] = None
    if state["lower_bound"] is None:  # the first warning then says why
        reason, *cautions = state["cautions"]
        state.update(refusal=reason.removeprefix("No bound. "), cautions=tuple(cautions))
    channel = state["channel"]
    if not channel.factor.equal(state["likelihood_channel"].factor):
        channel.metadata = replace(channel.metadata, tuned=True)
    return state


def _channel_module(state: State) -> State:
    names = {"_learn_start": "learn_start", "_loss": "loss", "_validation": "validation_figures"}
    return {"epochs_done": 0, "_sends_metadata": False} | _renamed(names, state)


_UPGRADES: dict[str, Callable[[State], State]] = {
    "Candidate": partial(_renamed, {"_curves": "curves"}),
    "ChannelModule": _channel_module,
    "Estimate": partial(_renamed, {"_freedom": "degrees_of_freedom"}),
    "FitResult": _fit_result,
}


class Upgradable:
    """An object whose pickled attributes are brought up to date as it loads."""

    def __setstate__(self, state: State) -> None:
        for kind in type(self).__mro__:
            if kind.__name__ in _UPGRADES and kind.__module__.startswith("qsclearn."):
                state = _UPGRADES[kind.__name__](state)
        restore = getattr(super(), "__setstate__", vars(self).update)  # a torch module has its own
        restore(state)
