"""`qsclearn fit` for a file of gate strings."""

from argparse import Namespace
from typing import Any

from qsclearn.cli import outputs
from qsclearn.fitting.settings import Settings
from qsclearn.io.files import UnsavedError


def fit(arguments: Namespace, origin: dict[str, Any], settings: Settings) -> tuple[dict[str, Any], str]:
    from qsclearn.gate_workflow import GateJob, fit_gates
    from qsclearn.report.gates import text
    from qsclearn.training.runner import Observers

    job = GateJob.of(origin, settings, arguments.config)
    out, observers = (
        outputs.run_folder(arguments, job),
        Observers(progress=not arguments.quiet, at_terminal=True),
    )
    try:
        result = fit_gates(job, out, arguments.resume, arguments.overwrite, observers)
    except UnsavedError as error:
        error.result = error.result.to_dict(), text(error.result)
        raise
    return result.to_dict(), text(result)
