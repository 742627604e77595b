"""A fit's result in its folder: writing it, and reading it back."""

import json
import os
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.loading import load
from qsclearn.errors import InputError
from qsclearn.fitting.jobs import CONFIG, stored_config
from qsclearn.fitting.result import ESTIMATES, FINDINGS, PLAIN, Candidate, Curves, FitResult
from qsclearn.fitting.settings import Settings
from qsclearn.io import modelfile
from qsclearn.io.files import write_text
from qsclearn.io.reading import read_record
from qsclearn.rates.estimates import FEWEST_BATCHES, Estimate, estimate
from qsclearn.rates.figures import figures
from qsclearn.rates.scoring import held_out_part
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols
from qsclearn.training.ledger import Ledger

DETAILS = "checkpoints/result.npz"  # what result.json lacks: the test part, the curves, degrees of freedom
_PARTS = "test_part", "shifted_test_part"
_NO_BOUND = "No bound. "


def write_result(result: FitResult, out: Path) -> None:
    Ledger(out).enter("model.npz", "likelihood.npz", "result.json", DETAILS)
    result.channel.save(out / "model.npz")
    result.likelihood_channel.save(out / "likelihood.npz")
    write_text(out / "result.json", json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
    details = {
        "estimates": {name: astuple(getattr(result, name)) for name in ESTIMATES if getattr(result, name)},
        "candidates": [(astuple(tried.validation), tried.curves) for tried in result.candidates],
        "delays": [astuple(score) for score in result.delays.values()],
        "subtracted": result.subtracted,
        "streams": [astuple(each) for each in result.streams],
    }
    arrays: dict[str, Any] = {"format_version": 1, "details": json.dumps(details).encode()}
    for name in _PARTS:
        for entry in fields(Symbols):
            values = getattr(getattr(result, name), entry.name, None)
            if values is not None:
                arrays[f"{name}/{entry.name}"] = values
    modelfile.write(out / DETAILS, arrays)


def _estimate(keys: dict[str, Any], name: str) -> Estimate | None:
    """result.json has no degrees of freedom, so this takes the fewest that batch means give."""
    if keys.get(name) is None:
        return Estimate(-np.inf, np.inf) if name.endswith(("log_likelihood", "validation")) else None
    stderr = keys[f"{name}_stderr"]
    return Estimate(keys[name], np.inf if stderr is None else stderr, FEWEST_BATCHES - 1)


def _with_its_interval(bound: Estimate | None, interval: list[float] | None) -> Estimate | None:
    from scipy.special import stdtridf

    if bound is None or interval is None:
        return bound
    return replace(
        bound, degrees_of_freedom=float(stdtridf(0.975, (interval[1] - bound.value) / bound.stderr))
    )


def _from_json(keys: dict[str, Any], channel: Channel, likelihood: Channel, out: Path) -> FitResult:
    found: dict[str, Any] = {name: _estimate(keys, name) for name in ESTIMATES}
    found["lower_bound"] = _with_its_interval(found["lower_bound"], keys.get("lower_bound_interval"))
    found["streams"] = tuple(_estimate(row, "lower_bound") for row in keys.get("streams", ()))
    if not likelihood.is_law:
        found["log_likelihood"] = found["memoryless_log_likelihood"] = None
    found |= {name: keys[name] for name in PLAIN if name in keys}
    found |= {name: kind.from_dict(keys[name]) for name, kind in FINDINGS.items() if keys.get(name)}
    warnings, refusal = list(keys["warnings"]), None
    if found["lower_bound"] is None:
        refusal = warnings.pop(0).removeprefix(_NO_BOUND)
    scores: dict[str, Any] = {
        name: [_estimate(row, "validation") for row in keys[name]] for name in ("candidates", "delays")
    }
    candidates = [
        Candidate(
            row["model"],
            row["size"],
            row["parameters"],
            score,
            row["converged"],
            row["chosen"],
            Curves({}, []),
        )
        for row, score in zip(keys["candidates"], scores["candidates"], strict=True)
    ]
    nothing = np.zeros(0, np.uint8)
    return FitResult(
        **found,
        refusal=refusal,
        cautions=tuple(warnings),
        notes=tuple(keys["notes"]),
        channel=channel,
        likelihood_channel=likelihood,
        candidates=tuple(candidates),
        delays={row["delay"]: score for row, score in zip(keys["delays"], scores["delays"], strict=True)},
        out=out,
        test_part=Symbols(nothing, nothing, np.zeros(0, np.int64), None, *channel.metadata.coding.sizes),
    )


def _part(entries: modelfile.Entries, name: str) -> Symbols | None:
    keys = {entry.name: f"{name}/{entry.name}" for entry in fields(Symbols)}
    arrays = {field: entries[key] for field, key in keys.items() if key in entries}
    stored: dict[str, Any] = {
        field: values if values.ndim else values.item() for field, values in arrays.items()
    }
    return Symbols(weights=stored.pop("weights", None), **stored) if stored else None


def _with_details(result: FitResult, entries: modelfile.Entries) -> FitResult:
    details = json.loads(entries.scalar("details"))
    changes: dict[str, Any] = {name: Estimate(*numbers) for name, numbers in details["estimates"].items()}
    name = "log_likelihood" if result.log_likelihood else "lower_bound"
    if figures(name, changes.get(name)) != figures(name, getattr(result, name)):
        raise InputError("it belongs to another fit.")
    changes["streams"] = tuple(Estimate(*numbers) for numbers in details.get("streams", ()))
    changes |= {name: _part(entries, name) for name in _PARTS}
    candidates = [
        replace(tried, validation=Estimate(*score), curves=Curves(searches, list(map(tuple, stages))))
        for tried, (score, (searches, stages)) in zip(result.candidates, details["candidates"], strict=True)
    ]
    scores = [Estimate(*score) for score in details["delays"]]
    delays = dict(zip(result.delays, scores, strict=True))
    return replace(
        result, **changes, candidates=tuple(candidates), delays=delays, subtracted=details["subtracted"]
    )


def _with_test_part(result: FitResult, out: Path) -> FitResult:
    """From the record that the folder's config names, if that is still there and the same."""
    config = stored_config(out)
    others = (*Settings.names(), "record", "outputs", "start", "out")
    options = {key: value for key, value in config.items() if key not in others and value is not None}
    files = [out / str(config[key]) for key in ("record", "outputs") if config.get(key)]
    try:
        record = read_record(*files, **options)
        tested, described = (
            held_out_part(each, record) for each in (result.channel, result.likelihood_channel)
        )
    except (InputError, TypeError):  # the latter if it names no record
        return result
    if tested is None or tested.uses != result.n_test:
        return result
    subtracted = 0.0
    if result.lower_bound is not None:
        per_use = terms(result.channel.distribution(), tested, "lower-bound", result.channel.source)
        subtracted = estimate(per_use, tested).value - result.lower_bound.value
    return replace(result, test_part=tested, shifted_test_part=described, subtracted=subtracted)


def load_run(folder: str | os.PathLike[str]) -> FitResult:
    """Read a fit's result from its folder, as for the plots.

    Args:
        folder: the fit's `out`.

    Returns:
        What `fit` returned. If checkpoints/result.npz is absent, the result has no training curves, and its
        test part comes from the record that config.yaml names, if that is still the same.
    """
    out = Path(folder)
    path = out / "result.json"
    if not out.is_dir():
        raise InputError(f"{out}: no such folder. load_run takes the folder of a fit.")
    if not path.is_file():
        cause = "its fit has not finished: resume it" if (out / CONFIG).exists() else "it holds no fit"
        raise InputError(f"{out} has no result.json, so {cause}.")
    if b'"fixes_gates"' in path.read_bytes():
        raise InputError(f"{out} holds a fit of gate strings. To have it again, repeat it with resume=True.")
    channels = load(out / "model.npz"), load(out / "likelihood.npz")
    try:
        result = _from_json(json.loads(path.read_bytes()), *channels, out)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or is no result of a fit: {error!r}.") from None
    if (result.model, result.size) != (result.channel.kind, result.channel.size):
        raise InputError(f"{out / 'model.npz'} is not the model that {path} describes.")
    if not (out / DETAILS).exists():
        result = _with_test_part(result, out)
        if not len(result.test_part):
            warn(
                f"{out} lacks the test part and its record, so plots of that part are empty.",
                stacklevel=2,
            )
        return result
    try:
        return modelfile.read(out / DETAILS, lambda entries: _with_details(result, entries))
    except (InputError, KeyError):
        raise InputError(
            f"{out / DETAILS} is damaged, or is another fit's. Without it, all but the curves can be read."
        ) from None
