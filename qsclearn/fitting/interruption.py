"""What a fit leaves when it is stopped: its best model so far."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qsclearn.errors import InputError
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.runfolder import BEST_SO_FAR
from qsclearn.rates.terms import terms
from qsclearn.training import distributed
from qsclearn.training.ledger import Ledger
from qsclearn.training.runner import Runner

_USES = 200_000  # of the validation part, for a stage that was cut short: the user is waiting


def _offer_latest(prepared: Prepared, runner: Runner) -> None:
    """It exchanges nothing with other processes, which may have gone."""
    if runner.latest is None or runner.leader.is_chosen:
        return
    module, data, schedule = runner.latest
    channel = schedule.best(module)
    if channel is not None and channel.metadata.coding.analogue == prepared.coding.analogue:
        validation = data.head(_USES).validation_of(prepared.objective)
        score = terms(channel.distribution(), validation.symbols, validation.objective, validation.source)
        runner.leader.offer(channel, score, validation)


def _saved_and_described(prepared: Prepared, runner: Runner, out: Path | None) -> str:
    _offer_latest(prepared, runner)
    if (channel := runner.leader.channel) is None:
        return "No model had been fitted yet."
    lines = [
        f"Best model so far: {channel.family.describe(channel.size)}, at delay {channel.delay}.",
        f"Its {prepared.objective} score on the validation part is {runner.leader.estimate} bit per use.",
        "That part chose it, so the score is no bound.",
    ]
    if out is not None:
        try:
            Ledger(out).enter(BEST_SO_FAR)
            channel.save(out / BEST_SO_FAR)
            lines.append(f"For its figures on the test part: qsclearn score {out / BEST_SO_FAR} RECORD")
        except (InputError, OSError) as error:
            lines.append(f"It could not be saved: {error}")
    return "\n".join(lines)


@contextmanager
def keeping_the_best(prepared: Prepared, runner: Runner, out: Path | None) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, print the best model so far, and save it in the run's folder."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if distributed.rank() == 0:
            runner.progress.close()
            with suppress(Exception):  # the signal may have left any object half changed
                summary = _saved_and_described(prepared, runner, out)
                if runner.observers.progress or runner.observers.at_terminal:
                    print(f"\n{summary}", file=sys.stderr)
        raise
