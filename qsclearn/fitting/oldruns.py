"""The run folders of versions 0.1 and 0.2, which have no ledger. The names that they wrote are fixed."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from qsclearn.training.board import EVENTS
from qsclearn.training.ledger import Ledger

_RESULTS = "result.json", "model.npz", "likelihood.npz", "config.yaml", "report.html"
_KEPT = "checkpoints/results-0.1.0"
_MODEL = r"((decisions-)?(classical|quantum|trellis)-\d+(-causal)?(-phase)?(/unconstrained)?|delay[+-]\d+)"
_STAGE = (
    r"(rolling-\d+-)?(likelihood|lower-bound|output|cvxpylayers|search|additive-search)"
    r"(-(search|again|half|size|end|\d+))*"
)
_WRITTEN = re.compile(
    rf"checkpoints/steps/({_MODEL}/{_STAGE}\.(ckpt|pt)|delay-?\d+\.pt)"
    rf"|checkpoints/{_MODEL}/{_STAGE}(\.last)?\.ckpt"
    rf"|tensorboard/{_MODEL}/{_STAGE}/(hparams\.yaml|events\.out\.tfevents\..*)"
)


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _version(folder: Path) -> Any:
    return _json(folder / "checkpoints" / "run.json").get("qsclearn")


def is_from_first_release(folder: Path) -> bool:
    return bool(_version(folder) == "0.1.0")


def predates_losses(folder: Path) -> bool:
    """Whether its run summed over every missing output, and read its record as `prepare(older=True)` does."""
    settings = _json(folder / "checkpoints" / "run.json").get("run")
    return isinstance(settings, dict) and "losses" not in settings


def entries(folder: Path, is_demo: bool) -> list[str]:
    """What the ledger would list. A run shows by its manifest or, once checkpoints/ is gone, its result."""
    has_result = {"memoryless_bound", "candidates", "version"} <= _json(folder / "result.json").keys()
    if _version(folder) is None and not has_result:
        return []
    names = [*_RESULTS, "best-so-far.npz", "checkpoints/run.json", "checkpoints/model.ckpt"]
    names += [f"{_KEPT}/{name}" for name in (*_RESULTS, "model.ckpt")]
    names.append("checkpoints/result.npz")
    if is_demo:
        names.append("demo.csv")
    found = [name for name in names if (folder / name).is_file()]
    for path in sorted([*folder.glob("checkpoints/**/*"), *folder.glob("tensorboard/**/*")]):
        name = path.relative_to(folder).as_posix()
        if _WRITTEN.fullmatch(name):
            found.append(re.sub(r"(?<=/events\.out\.tfevents\.).*", "*", name))
    runs = (path.parent.relative_to(folder) for path in sorted(folder.glob(f"tensorboard/*/{EVENTS}")))
    return list(dict.fromkeys([*found, *((run / EVENTS).as_posix() for run in runs)]))


def keep_first_results(folder: Path) -> None:
    """The stages of 0.1 can't be taken over, so the fit is redone and may come out a little apart."""
    if not is_from_first_release(folder) or not (folder / "result.json").exists():
        return
    if (folder / _KEPT).exists():
        return
    paths = [folder / name for name in (*_RESULTS, "checkpoints/model.ckpt") if (folder / name).is_file()]
    Ledger(folder).enter(*(f"{_KEPT}/{path.name}" for path in paths))
    (folder / _KEPT).mkdir()
    for path in paths:
        shutil.copy2(path, folder / _KEPT)
