"""A fit from end to end: choose the delay and the model on validation, then evaluate the test part once."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from qsclearn import engine
from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.fitting import caveats, choice, evaluation, parametric, rolling
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.interruption import keeping_the_best
from qsclearn.fitting.latency import nearby_delays
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.result import FitResult
from qsclearn.fitting.rolling import Rolled
from qsclearn.training import distributed
from qsclearn.training.board import Board
from qsclearn.training.module import ChannelModule
from qsclearn.training.monitor import quiet
from qsclearn.training.runner import Observers, Runner

_CHOICE_SHARES = {"held-out": 0.97, "rolling": 0.7}  # of the progress bar


@contextmanager
def _cores_to_the_engine(processes: int) -> Iterator[None]:
    """Torch's matrices are tiny here, and its idle workers would spin on the cores that the kernel needs."""
    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with engine.threads(max(1, cores // processes)), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(cores)


@contextmanager
def running(
    prepared: Prepared, out: Path | None, observers: Observers, board: Board | None = None
) -> Iterator[Runner]:
    """The runner of this process, on the record's device."""
    device, devices = distributed.local_device(prepared.device), prepared.settings.devices
    with (
        quiet(),
        _cores_to_the_engine(devices),
        closing(Runner(device, devices, out, observers, board)) as runner,
    ):
        yield runner


def run(
    prepared: Prepared, out: Path | None, observers: Observers, board: Board | None = None
) -> FitResult | None:
    """Every process runs this. The first one has the board, and gets the result."""
    settings, notes = prepared.settings, list(prepared.notes)
    with running(prepared, out, observers, board) as runner, keeping_the_best(prepared, runner, out):
        nearby = nearby_delays(prepared)
        with runner.progress.part(_CHOICE_SHARES[settings.scoring]):
            found = choice.choose(Contest(prepared, runner, nearby))
        runner.leader.set(found.chosen.tuned, found.chosen.score, found.fitter.validation)
        runner.leader.is_chosen = True
        if settings.delay is None and prepared.whole.inputs > 1 and prepared.whole.weights is None:
            notes.append(caveats.about_delay(found.chosen.tuned.delay, bool(nearby), prepared.names))
        notes += found.notes
        rolled = None
        if settings.scoring == "rolling":
            with runner.progress.part(0.9, "retraining for each block"):
                rolled = _rolled(runner, found)
        own = None
        if own_model(found.chosen.tuned) is not None:
            own = parametric.parameters_of(found.prepared, found.fitter, found.chosen, found.tried)
        if board is not None:
            _show_the_choice(board, found)
        final = rolled[0].final if rolled else found.chosen.tuned
        runner.save("model.ckpt", _final_module(found, final))
        with torch.no_grad(), runner.progress.part(1, "scoring the test part"):
            if distributed.rank() > 0:
                return None
            result = evaluation.tested(found, rolled, notes, out, own)
        observers.log(result.by_tags(), runner.trainer.global_step)
        return result


def _show_the_choice(board: Board, found: Choice) -> None:
    others = [fitted for fitted in found.tried if fitted is not found.chosen]
    for fitted in [*others, found.chosen]:
        board.settle(fitted.name, found.fitter.validation.mean(fitted.score).value)
    board.mark_chosen(found.chosen.name)


def _rolled(runner: Runner, found: Choice) -> tuple[Rolled, Rolled]:
    """The tuned model and the likelihood fit, each trained again for every block."""
    prepared, chosen, described = found.prepared, found.chosen, found.described
    likelihood = rolling.roll(prepared, runner, described.name, described.likelihood, "likelihood")
    if not found.is_tuned:
        return likelihood, likelihood
    objective = "likelihood" if chosen.tuned is chosen.likelihood else found.fitter.objective
    return rolling.roll(prepared, runner, chosen.name, chosen.tuned, objective), likelihood


def _final_module(found: Choice, channel: Channel) -> ChannelModule:
    fitter, channel = found.fitter, channel.unrestricted()
    channel.metadata = replace(channel.metadata, tuned=found.is_tuned)
    by_em = (fitter.optimizer, fitter.objective) == ("em", "lower-bound")
    return fitter.module(channel, "likelihood" if by_em else fitter.objective)
