"""Learn channels with memory from records, and bound the information rate that they can carry."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qsclearn.pickles import find_moved_modules as _find_moved_modules
from qsclearn.version import __version__ as __version__

if TYPE_CHECKING:
    from qsclearn import interop, plots
    from qsclearn.channels.classical import FiniteStateChannel
    from qsclearn.channels.examples import example
    from qsclearn.channels.forgetting import forgetting
    from qsclearn.channels.loading import load
    from qsclearn.channels.parametric import ParametricChannel
    from qsclearn.channels.physical import MemoryChannel
    from qsclearn.channels.quantum import QuantumStateChannel
    from qsclearn.channels.sources import Source
    from qsclearn.comparing.comparison import compare
    from qsclearn.errors import InputError
    from qsclearn.fitting.stored import load_run
    from qsclearn.io.reading import read_record
    from qsclearn.rates.decoding import decode
    from qsclearn.rates.known import rate, simulate
    from qsclearn.rates.predicting import predict, states
    from qsclearn.rates.scoring import score
    from qsclearn.records.record import Record
    from qsclearn.resampling.bootstrapping import bootstrap
    from qsclearn.series import track
    from qsclearn.signalling.optimising import capacity
    from qsclearn.training.data import RecordDataModule
    from qsclearn.training.module import ChannelModule
    from qsclearn.workflow import fit

_find_moved_modules()

# Each name is imported when first used: torch and Lightning take seconds, and `--help` needs neither.
_HOMES = {
    "ChannelModule": "training.module",
    "FiniteStateChannel": "channels.classical",
    "InputError": "errors",
    "MemoryChannel": "channels.physical",
    "ParametricChannel": "channels.parametric",
    "QuantumStateChannel": "channels.quantum",
    "Record": "records.record",
    "RecordDataModule": "training.data",
    "Source": "channels.sources",
    "bootstrap": "resampling.bootstrapping",
    "capacity": "signalling.optimising",
    "compare": "comparing.comparison",
    "decode": "rates.decoding",
    "example": "channels.examples",
    "fit": "workflow",
    "forgetting": "channels.forgetting",
    "load": "channels.loading",
    "load_run": "fitting.stored",
    "predict": "rates.predicting",
    "rate": "rates.known",
    "read_record": "io.reading",
    "score": "rates.scoring",
    "simulate": "rates.known",
    "states": "rates.predicting",
    "track": "series",
}

__all__ = [
    "ChannelModule",
    "FiniteStateChannel",
    "InputError",
    "MemoryChannel",
    "ParametricChannel",
    "QuantumStateChannel",
    "Record",
    "RecordDataModule",
    "Source",
    "bootstrap",
    "capacity",
    "compare",
    "decode",
    "example",
    "fit",
    "forgetting",
    "interop",
    "load",
    "load_run",
    "plots",
    "predict",
    "rate",
    "read_record",
    "score",
    "simulate",
    "states",
    "track",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"qsclearn.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"qsclearn.{name}")
    raise AttributeError(f"module 'qsclearn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
