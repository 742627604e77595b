"""A trellis model's arrays in a model file, and the checks on reading them."""

import math

import numpy as np
import torch

from qsclearn import limits
from qsclearn.channels.densities import Standardiser
from qsclearn.channels.trellis.phase import MOST_PHASES
from qsclearn.channels.trellis.values import Values, memory_of
from qsclearn.channels.validity import as_array, check_law
from qsclearn.engine.trellis import Hidden
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries

_PLAIN = ("filter", "bias", "limit", "means", "floor", "spread", "earlier", "phase_step", "frequency")
_OF_LOSSES = ("survivals", "arrivals")
_LARGEST_DEVIATION = 1e100  # and its inverse is the smallest: their squares must stay within float64


def to_arrays(values: Values, standardiser: Standardiser) -> dict[str, np.ndarray]:
    tensors = {name: getattr(values, name) for name in _PLAIN} | {
        "deviations": values.log_deviations.exp(),
        "centre": standardiser.centre,
        "whitening": standardiser.whitening,
    }
    tensors |= {name: getattr(values, name) for name in _OF_LOSSES if getattr(values, name) is not None}
    counts = {name: np.array(getattr(values, name)) for name in ("causal", "lead", "phases")}
    if values.states is not None:
        gains, log_scales, start, moves = values.states
        tensors |= {
            "state_gains": gains,
            "state_scales": log_scales.exp(),
            "state_start": start,
            "state_moves": moves,
        }
        counts["format_version"] = np.array(3)  # a reader of format 2 would take no notice of the states
    return counts | {name: tensor.detach().cpu().double().numpy().copy() for name, tensor in tensors.items()}


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise InputError(f"{rule}.")


def _require_scale(name: str, array: np.ndarray) -> None:
    usual = (array > 1 / _LARGEST_DEVIATION) & (array < _LARGEST_DEVIATION)
    _require(usual.all(), f"{name!r} must be positive, within 1e+-{math.log10(_LARGEST_DEVIATION):.0f}")


def _states(entries: Entries, rank: int, phases: int) -> Hidden | None:
    ranks = {"state_gains": 2, "state_scales": 1, "state_start": 1, "state_moves": 2}
    if not any(name in entries for name in ranks):
        return None
    gains, scales, start, moves = (as_array(repr(name), entries[name], float, ranks[name]) for name in ranks)
    count = len(start)
    _require(
        2 <= count <= MOST_PHASES // phases, f"it may have 2 to {MOST_PHASES} hidden states times phases"
    )
    _require(
        len(gains) == len(scales) == count and moves.shape == (count, count),
        f"'state_gains', 'state_scales' and 'state_moves' must be for the {count} states of 'state_start'",
    )
    _require(
        gains.shape[1] == 1 or gains.shape[1] == rank == 2,
        "'state_gains' must have 1 column, or 2 if 'means' has 2",
    )
    _require_scale("state_scales", scales)
    check_law("'state_start'", start, (0,))
    check_law("'state_moves'", moves, (1,))
    return Hidden(*map(torch.from_numpy, (gains, np.log(scales), start.clip(0), moves.clip(0))))


def from_arrays(entries: Entries) -> tuple[Values, Standardiser]:
    """The inverse of `to_arrays`. Anything that is no valid model is refused."""
    ranks = {"filter": 3, "means": 2, "earlier": 1}
    arrays = {name: as_array(repr(name), entries[name], float, rank) for name, rank in ranks.items()}
    (taps, columns, width), (branches, rank) = arrays["filter"].shape, arrays["means"].shape
    shapes = dict.fromkeys(("limit", "floor", "phase_step", "frequency"), tuple[int, ...]()) | {
        "bias": (width,),
        "spread": (width,),
        "deviations": (branches,),
        "centre": (columns,),
        "whitening": (columns, columns),
    }
    if "survivals" in entries:
        shapes["survivals"] = (2,)
        if "arrivals" in entries:
            shapes["arrivals"] = (branches,)
    for name, shape in shapes.items():
        arrays[name] = as_array(repr(name), entries[name], float)
        _require(arrays[name].shape == shape, f"{name!r} must have shape {shape}; got {arrays[name].shape}")
    causal, inputs = entries.scalar("causal"), len(arrays["earlier"])
    lead = limits.whole("'lead'", entries.scalar("lead"), 0)
    phases = limits.whole("'phases'", entries.scalar("phases"))
    _require(causal in (True, False), "'causal' must be true or false")
    _require(inputs <= limits.MAX_SYMBOLS, f"it has more than {limits.MAX_SYMBOLS} input symbols")
    _require(branches % inputs == 0, f"'means' must have a row for each pattern of the {inputs} inputs")
    memory_of(inputs, branches // inputs)
    check_law("'earlier'", arrays["earlier"], (0,))
    _require(lead < taps, "'lead' must be less than the filter's length")
    _require(phases <= MOST_PHASES, f"'phases' must be at most {MOST_PHASES}")
    if phases > 1:
        _require(rank == 2 <= width, "with a carrier phase, 'means' must have 2 columns")
    else:
        _require(arrays["frequency"] == 0 == arrays["phase_step"], "a moving phase needs 'phases' above 1")
    _require(rank == width or (causal and phases > 1), "'means' must have a column for each of the filter's")
    if causal:
        _require(lead == 0 and width == columns, "a causal model needs 'lead' 0 and square taps")
        for name, matrix in (("filter[0]", arrays["filter"][0]), ("whitening", arrays["whitening"])):
            _require(np.linalg.slogdet(matrix)[0], f"{name!r} must be invertible")
    _require(0 <= arrays["floor"] < 1, "'floor' must be at least 0 and below 1")
    _require(arrays["phase_step"] >= 0, "'phase_step' must not be negative")
    for name in ("deviations", "spread", "limit"):
        _require_scale(name, arrays[name])
    for name in shapes.keys() & _OF_LOSSES:
        _require(((arrays[name] > 0) & (arrays[name] <= 1)).all(), f"{name!r} must be above 0, and at most 1")
    arrays["earlier"] = arrays["earlier"].clip(0)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    standardiser = Standardiser(columns)
    standardiser.load_state_dict({name: tensors.pop(name) for name in ("centre", "whitening")})
    log_deviations = tensors.pop("deviations").log()
    values = Values(
        bool(causal),
        lead,
        phases,
        log_deviations=log_deviations,
        states=_states(entries, rank, phases),
        **tensors,
    )
    return values, standardiser
