"""Where on the board a stage of a fit belongs, by its name."""

from qsclearn.training.board import Tagging

DECISIONS = "decisions-"  # begins the name of a model that is fitted to hard decisions
ALL_DATA = "all-data"  # the stage that reads the test part too, for a user's parameters


def _on_decisions(tag: str) -> str:
    """Their bound compares with that of the samples, but a probability doesn't compare with a density."""
    return f"decisions/{tag.replace('/', '_')}" if tag.endswith("log_likelihood") else tag


def _rolling(tag: str) -> str | None:
    """What these stages call validation is training data."""
    return None if tag.startswith("validation/") else tag.replace("train/", "rolling/train_")


def place_of(name: str) -> tuple[str | None, Tagging]:
    """The run of a stage such as "quantum-2/search", and its tags there. A trial of a delay has none."""
    model, _, stage = name.partition("/")
    run = model.removeprefix(DECISIONS)
    if run.startswith("delay") or stage == ALL_DATA:
        return None, lambda tag: tag
    if stage.startswith("rolling-"):
        return run, _rolling
    return run, _on_decisions if model.startswith(DECISIONS) else lambda tag: tag
