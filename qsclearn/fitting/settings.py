"""The settings of a fit, checked before any work starts. Importing this needs neither torch nor NumPy."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from qsclearn import limits
from qsclearn.channels import registry
from qsclearn.channels.families import CONSTRAINTS, Family, listed_constraints
from qsclearn.errors import InputError
from qsclearn.training.objectives import BASELINES, OBJECTIVES, OPTIMIZERS

# Rolling scoring trains on this share before it chooses. More would narrow its interval less, and less would
# choose too small a model.
_OPENING = 0.2
NOT_FOR_TRACKING = "validation", "test", "scoring", "devices"
_FUNCTION, CLASS = "the Python function ", "the Python class "


def _setting(
    default: Any, help: str, *, choices: Sequence[str] = (), least: float | None = None, of: type = int
) -> Any:
    return field(default=default, metadata={"help": help, "choices": choices, "least": least, "of": of})


@dataclass(frozen=True)
class Settings:
    """None stands for "auto". Each field is a keyword of `fit`, a flag and a key of a config file."""

    model: str = _setting("auto", "the kind of memory", choices=registry.MODELS)
    size: int | None = _setting(None, "the quantum memory's dimension, or the number of states", least=1)
    objective: str = _setting("lower-bound", "what the last stage maximises", choices=OBJECTIVES)
    constraint: str = _setting("auto", "how a quantum model keeps its trace", choices=("auto", *CONSTRAINTS))
    subject_to: tuple[Any, ...] = _setting(
        (), "further constraints on a quantum model: unital, ppt or unital,ppt", of=tuple
    )
    rank: int | None = _setting(None, "the Kraus rank of a quantum model; auto is full", least=1)
    levels: int | None = _setting(
        None, "quantise the output to this many levels; auto keeps samples as they are", least=2
    )
    x_levels: int | None = _setting(None, "quantise the input to this many levels", least=2)
    delay: int | None = _setting(None, "pair x[t + delay] with y[t]; a latency is negative")
    x_alphabet: Any = _setting(None, "all input labels, as in 0,1,2", of=list)
    y_alphabet: Any = _setting(None, "all output labels", of=list)
    bit_labels: Any = _setting(
        None, "the bits of each input label, as in 00,01,11,10; auto is Gray's for PAM and QAM", of=str
    )
    input_law: Any = _setting(
        None,
        "'uniform', 0.3,0.7, Markov rows '0.9,0.1;0.2,0.8' or a channel's file; auto estimates it",
        of=list,
    )
    losses: str = _setting(
        "outcome",
        "a missing output is an outcome that the model predicts, or a gap in the logging",
        choices=("outcome", "gaps"),
    )
    validation: float = _setting(0.1, "the fraction of the record that chooses the model", least=0, of=float)
    test: float = _setting(0.2, "the fraction that is held out for the final figures", least=0, of=float)
    scoring: str = _setting(
        "held-out",
        "rolling scores most of the record, each block by a model of what precedes it",
        choices=("held-out", "rolling"),
    )
    skip: str | None = _setting(
        None, "rows to leave out: N first ones, -N last ones, A-B, or a list of these", of=range
    )
    optimizer: str = _setting("auto", "the last two are the paper's baselines", choices=("auto", *OPTIMIZERS))
    starts: int | None = _setting(None, "how many starts each search tries", least=1)
    max_steps: int = _setting(1000, "the most gradient evaluations in a stage", least=1)
    learning_rate: float | None = _setting(None, "the step of adam or projected-gradient", least=0, of=float)
    batch_size: int | None = _setting(None, "uses in a mini-batch of windows, for adam", least=100)
    burn_in: int = _setting(1000, "uses before each window, which only prepare the memory", least=0)
    seed: int = _setting(0, "the same seed gives the same result", least=0)
    accelerator: str = _setting("auto", "where to compute", choices=("auto", "cpu", "cuda"))
    devices: int = _setting(1, "processes or GPUs on each node, which divide the data among them", least=1)

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(entry.name for entry in fields(cls))

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        known = {entry.name: entry for entry in fields(cls)}
        if unknown := sorted(set(given) - set(known)):
            raise InputError(f"There is no setting {unknown[0]!r}. The settings are {', '.join(known)}.")
        if is_law_file(given.get("input_law")):
            given = {**given, **_from_law_file(given)}
        elif hasattr(given.get("input_law"), "law"):
            given = {**given, "input_law": _in_fit_order(given)}
        settings = cls(
            **{
                name: _checked(name, value, known[name].default, known[name].metadata)
                for name, value in given.items()
            }
        )
        settings._check_together()
        settings._check_limits()
        return settings

    def changed(self, **values: Any) -> "Settings":
        """With other values, which must go together with the rest."""
        settings = replace(self, **values)
        settings._check_together()  # noqa: SLF001
        return settings

    def as_dict(self) -> dict[str, Any]:
        """Plain values, as a config file holds them. A function can only be named."""
        plain = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        plain["subject_to"] = [
            f"{_FUNCTION}{getattr(item, '__name__', type(item).__name__)}" if callable(item) else item
            for item in self.subject_to
        ]
        for name in "x_alphabet", "y_alphabet":  # YAML and JSON have no complex numbers
            plain[name] = plain[name] and [str(v) if isinstance(v, complex) else v for v in plain[name]]
        return {name: "auto" if value is None else value for name, value in plain.items()}

    @property
    def held_out(self) -> tuple[float, float]:
        """The shares of the record that choose the model, and that are scored."""
        return self.validation, 1 - _OPENING - self.validation if self.scoring == "rolling" else self.test

    @property
    def always_projects(self) -> bool:
        return self.constraint == "cvxpylayers" or bool(self.subject_to)

    def objective_under(self, refusal: str | None) -> str:
        """What the models are trained and chosen for: with no bound to maximise, their likelihood."""
        return "likelihood" if refusal and not self.only_metrics else self.objective

    @property
    def only_metrics(self) -> bool:
        return all(family.is_metric for family in self.families)

    def channel_options(self, size: int) -> dict[str, Any]:
        """The keywords of a channel's constructor, for the families that take them."""
        return {
            "rank": self.rank and min(self.rank, size * size),
            "constraint": "cvxpylayers" if self.always_projects else "normalize",
            "subject_to": self.subject_to,
        }

    @property
    def families(self) -> tuple[Family, ...]:
        """The kinds of model that these settings allow."""
        if self.model != "auto":
            return tuple(family for family in registry.families() if family.name == self.model)
        allowed = [family for family in registry.families() if self.optimizer in ("auto", *family.optimizers)]
        projecting = [family for family in allowed if "constraint" in family.options]
        return tuple(projecting if self.always_projects and projecting else allowed)

    @property
    def hidden_families(self) -> tuple[Family, ...]:
        """Those whose memory is hidden, and is found by a search."""
        return tuple(family for family in self.families if family.sizes)

    @property
    def reads_labels(self) -> bool:
        return any(family.reads_labels for family in self.families)

    def _lacks(self, option: str) -> bool:
        return all(option not in family.options for family in self.families)

    def _check_limits(self) -> None:
        limits.check_devices(self.devices)
        if self.starts is not None and self.starts > limits.MAX_STARTS:
            raise InputError(f"starts must be at most {limits.MAX_STARTS:,}; got {self.starts:,}.")

    def _check_together(self) -> None:
        clashes = {
            "validation and test must sum to less than 1.": self.validation + self.test >= 1,
            "Rolling scoring scores all that follows the validation part: leave test out.": (
                self.scoring == "rolling" and self.test != Settings.test
            ),
            f"The {self.model} reads the samples as they are, with lbfgs or adam: leave levels and "
            "y_alphabet out.": (
                not self.reads_labels
                and (self.levels is not None or self.y_alphabet is not None or self.optimizer in BASELINES)
            ),
            f"The {self.model} is made for the bound: leave objective out.": self.only_metrics
            and self.objective != "lower-bound",
            "The optimizer 'em' trains classical models only.": self.optimizer
            not in ("auto", *self.families[0].optimizers),
            "The constraint 'cvxpylayers' belongs to quantum models.": self.constraint == "cvxpylayers"
            and self._lacks("constraint"),
            "A rank belongs to quantum models.": self.rank is not None and self._lacks("rank"),
            "subject_to belongs to quantum models.": bool(self.subject_to) and self._lacks("subject_to"),
            "subject_to needs the layer: leave constraint at auto.": bool(self.subject_to)
            and self.constraint == "normalize",
            "A function in subject_to is written for one size of memory: give size.": self.size is None
            and any(map(callable, self.subject_to)),
            "'projected-gradient' does its own projection: leave constraint, subject_to and rank out.": (
                self.optimizer == "projected-gradient" and (self.always_projects or self.rank is not None)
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


def is_law_file(value: Any) -> bool:
    """Whether an input law is given as the file of a channel that carries it."""
    named = isinstance(value, str) and value.lower().endswith((".npz", ".yaml", ".yml"))
    return named or isinstance(value, os.PathLike)


def _declared_labels(given: Mapping[str, Any]) -> Any:
    return _checked("x_alphabet", given.get("x_alphabet"), None, {"choices": (), "of": list})


def _in_fit_order(given: Mapping[str, Any]) -> dict[str, Any]:
    """A `Source` that follows `x_alphabet`, as a config holds it: with its inputs in the model's order."""
    from qsclearn.records.quantising import fit_order

    source, declared = parse_list(given["input_law"]), _declared_labels(given)
    if declared and len(declared) == len(source["law"]):
        source["law"] = [source["law"][place] for place in fit_order(declared)]
    return source


def _from_law_file(given: Mapping[str, Any]) -> dict[str, Any]:
    """The file's source, and its labels: a record may lack some, or sort them otherwise."""
    from qsclearn.channels.loading import saved_source
    from qsclearn.records.quantising import in_fit_order

    declared = _declared_labels(given)
    source, labels = saved_source(given["input_law"], in_fit_order(declared) if declared else None)
    keeps = declared or labels is None or given.get("x_levels") not in (None, "auto")
    return {"input_law": source} | ({} if keeps else {"x_alphabet": labels})


def _points(labels: Any) -> Any:
    """Labels such as 1+1j and -1-1j as complex numbers. Any others stay as they are."""
    if not any(isinstance(label, str) and re.search(r"\dj\)?$", label) for label in labels):
        return labels
    try:
        return [complex(label) for label in labels]
    except (TypeError, ValueError):
        return labels


def _labels(name: str, value: Any) -> Any:
    """An alphabet. Only commas divide its text, so a label may hold a semicolon."""
    labels = [_number(cell) for cell in value.split(",")] if isinstance(value, str) else parse_list(value)
    if not isinstance(labels, list) or not all(
        isinstance(label, int | float | complex | str) for label in labels
    ):
        raise InputError(f"{name} must be a list of numbers or strings; got {value!r}.")
    return _points(labels)


def _checked(name: str, value: Any, default: Any, rule: Mapping[str, Any]) -> Any:
    if value is None or (isinstance(value, str) and value == "auto"):
        return default
    if rule["choices"]:
        if str(value).startswith(CLASS):
            raise InputError(f"{name} names {value}, which a file can't hold. Call qsclearn.fit.")
        if value not in rule["choices"]:
            raise InputError(f"{name} must be one of {', '.join(rule['choices'])}; got {value!r}.")
        return value
    if rule["of"] is tuple:
        if isinstance(value, list) and any(str(item).startswith(_FUNCTION) for item in value):
            raise InputError(f"{name} names a Python function, which a file can't hold. Call qsclearn.fit.")
        return listed_constraints(None if value == "none" else value)
    if rule["of"] is range:  # `Rows` checks it against the record
        listed = value if isinstance(value, str) else parse_list(value)
        return ",".join(map(str, listed)) if isinstance(listed, list) else str(listed)
    if rule["of"] is str:
        words = value.split(",") if isinstance(value, str) else parse_list(value)
        if not (isinstance(words, list) and all(isinstance(word, str) for word in words)):
            raise InputError(f"{name} must list strings of bits, in quotes; got {value!r}.")
        return [word.strip() for word in words]
    if name == "input_law":
        law = parse_list(value)
        if not isinstance(law, list | str | dict):
            raise InputError(f"{name} must be a list; got {value!r}.")
        return law
    if rule["of"] is list:
        return _labels(name, value)
    number, least = _number(value) if isinstance(value, str) else parse_list(value), rule["least"]
    if rule["of"] is float:
        if type(number) in (int, float) and least < number <= sys.float_info.max:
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
