"""The settings of a fit, checked before any work starts. Importing this needs neither torch nor NumPy."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from qsclearn.errors import InputError

OBJECTIVES = ("lower-bound", "likelihood", "output")
OPTIMIZERS = ("lbfgs", "adam", "projected-gradient", "em")
BASELINES = ("projected-gradient", "em")


def _setting(
    default: Any, help: str, *, choices: tuple[str, ...] = (), least: float | None = None, of: type = int
) -> Any:
    return field(default=default, metadata={"help": help, "choices": choices, "least": least, "of": of})


@dataclass(frozen=True)
class Settings:
    """None stands for "auto". Each field is a keyword of `fit`, a flag and a key of a config file."""

    model: str = _setting("auto", "the kind of memory", choices=("auto", "quantum", "classical"))
    size: int | None = _setting(None, "the quantum memory's dimension, or the number of states", least=1)
    objective: str = _setting("lower-bound", "what the last stage maximises", choices=OBJECTIVES)
    constraint: str = _setting(
        "auto", "how a quantum model keeps its trace", choices=("auto", "cvxpylayers", "normalize")
    )
    rank: int | None = _setting(None, "the Kraus rank of a quantum model; auto is full", least=1)
    levels: int | None = _setting(None, "quantise the output to this many levels", least=2)
    x_levels: int | None = _setting(None, "quantise the input to this many levels", least=2)
    delay: int | None = _setting(None, "pair x[t + delay] with y[t]; a latency is negative")
    x_alphabet: Any = _setting(None, "all input labels, as in 0,1,2", of=list)
    y_alphabet: Any = _setting(None, "all output labels", of=list)
    input_law: Any = _setting(
        None, "'uniform', 0.3,0.7 or Markov rows '0.9,0.1;0.2,0.8'; auto estimates it", of=list
    )
    validation: float = _setting(0.1, "the share of the record that chooses the model", least=0, of=float)
    test: float = _setting(0.2, "the share of the record that is scored once", least=0, of=float)
    optimizer: str = _setting("auto", "the last two are the paper's baselines", choices=("auto", *OPTIMIZERS))
    starts: int | None = _setting(None, "how many starts each search tries", least=1)
    max_steps: int = _setting(1000, "the most gradient evaluations in a stage", least=1)
    learning_rate: float | None = _setting(None, "the step of adam or projected-gradient", least=0, of=float)
    batch_size: int | None = _setting(None, "uses in a mini-batch of windows, for adam", least=100)
    burn_in: int = _setting(1000, "uses that lead into each window", least=0)
    seed: int = _setting(0, "the same seed gives the same result", least=0)
    accelerator: str = _setting("auto", "where to compute", choices=("auto", "cpu", "cuda"))
    devices: int = _setting(1, "processes or GPUs on each node, among which the data is shared", least=1)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        known = {entry.name: entry for entry in fields(cls)}
        if unknown := sorted(set(given) - set(known)):
            raise InputError(f"There is no setting {unknown[0]!r}. The settings are {', '.join(known)}.")
        settings = cls(
            **{
                name: _checked(name, value, known[name].default, known[name].metadata)
                for name, value in given.items()
            }
        )
        settings._check_together()
        return settings

    def as_dict(self) -> dict[str, Any]:
        return {name: "auto" if value is None else value for name, value in asdict(self).items()}

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of model that these settings allow."""
        if self.model != "auto":
            return (self.model,)
        if self.optimizer == "em":
            return ("classical",)
        return ("quantum",) if self.constraint == "cvxpylayers" else ("classical", "quantum")

    def _check_together(self) -> None:
        clashes = {
            "validation and test must sum to less than 1.": self.validation + self.test >= 1,
            "The optimizer 'em' trains classical models only.": self.optimizer == "em"
            and self.model == "quantum",
            "The constraint 'cvxpylayers' belongs to quantum models.": self.constraint == "cvxpylayers"
            and "quantum" not in self.kinds,
            "A rank belongs to quantum models.": self.rank is not None and "quantum" not in self.kinds,
            "'projected-gradient' does its own projection: leave constraint and rank at auto.": (
                self.optimizer == "projected-gradient"
                and (self.constraint == "cvxpylayers" or self.rank is not None)
            ),
            "The baselines run on one device only.": self.optimizer in BASELINES and self.devices > 1,
            "batch_size needs the optimizer 'adam'.": self.batch_size is not None
            and self.optimizer not in ("auto", "adam"),
            "Give levels or y_alphabet, not both.": self.levels is not None and self.y_alphabet is not None,
            "Give x_levels or x_alphabet, not both.": self.x_levels is not None
            and self.x_alphabet is not None,
        }
        for message, clash in clashes.items():
            if clash:
                raise InputError(message)


def _number(text: str) -> Any:
    if re.fullmatch(r"0\d+", text.strip()):
        return text.strip()  # a bit string, as the readers keep it
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def parse_list(value: Any) -> Any:
    """Plain nested lists from an array, a Source or text such as '0.9,0.1;0.2,0.8'."""
    if isinstance(value, str):
        if value == "uniform":
            return value
        rows = [[_number(cell) for cell in row.split(",")] for row in value.split(";")]
        return rows[0] if len(rows) == 1 else rows
    if hasattr(value, "law"):
        return {"law": value.law.tolist(), "initial_state": value.initial_state.tolist()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [item if isinstance(item, str) else parse_list(item) for item in value]
    return value


def _checked(name: str, value: Any, default: Any, rule: Mapping[str, Any]) -> Any:
    if value is None or (isinstance(value, str) and value == "auto"):
        return default
    if rule["choices"]:
        if value not in rule["choices"]:
            raise InputError(f"{name} must be one of {', '.join(rule['choices'])}; got {value!r}.")
        return value
    if rule["of"] is list:
        listed = parse_list(value)
        if not (isinstance(listed, list) or (name == "input_law" and isinstance(listed, str | dict))):
            raise InputError(f"{name} must be a list; got {value!r}.")
        return listed
    number, least = _number(value) if isinstance(value, str) else parse_list(value), rule["least"]
    if rule["of"] is float:
        if type(number) in (int, float) and least < number < math.inf:
            return float(number)
        raise InputError(f"{name} must be a positive number; got {value!r}.")
    if type(number) is int and (least is None or number >= least) and abs(number) < 2**63:
        return number
    allowed = (
        "a whole number"
        + ("" if least is None else f" of {least} or more")
        + (", or auto" if default is None else "")
    )
    raise InputError(f"{name} must be {allowed}; got {value!r}.")
