"""The law of a record's inputs, and whether a bound may rest on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.channels.sources import Source, as_source
from qsclearn.errors import InputError
from qsclearn.rates.estimates import estimate
from qsclearn.records import inputs, markov
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols

LEAST_USES = 50  # in the part that is scored; fewer give no usable standard error
_MAX_CONTEXTS = 16  # of a fitted Markov source; each one multiplies the memory that the bound must track
_LEAST_SURPRISE = 40  # bits, in all the inputs together


@dataclass(frozen=True)
class InputLaw:
    """A source for the inputs, and the reason why no bound may rest on it, if there is one."""

    source: Source
    estimated: bool
    refusal: str | None

    @property
    def order(self) -> int:
        return _order(self.source)

    def excess(self, symbols: Symbols) -> float:
        """The bits by which the bound would overshoot because an estimated law is not the true one.

        With Q' in place of Q, the usual formula is too high by the divergence of Q from Q'. This measures
        that divergence on the scored inputs, and errs on the high side.
        """
        if not self.estimated:
            return 0.0
        symbols = symbols.head(4_000_000)
        cost = -estimate(self.source.log_terms(symbols), symbols).value
        return max(cost - markov.empirical_entropy(symbols, self.order), 0.0)


def _order(source: Source) -> int:
    return int(math.log(source.states, source.inputs) + 1e-9) if source.inputs > 1 else 0


def estimate_source(train: Symbols) -> Source:
    """The Markov source of the lowest order that the inputs don't contradict; i.i.d. if none fits."""
    seen, order = inputs.sample(train), 0
    while train.inputs > 1 and train.inputs**order <= _MAX_CONTEXTS and order < train.lengths.max():
        source = Source(*markov.markov_law(seen, order))
        if inputs.dependence(seen, source.predictions(seen), level=1e-5) is None:
            return source
        order += 1
    return Source(*markov.markov_law(seen, 0))


def _fault(symbols: Symbols, source: Source, estimated: bool) -> str | None:
    seen = inputs.sample(symbols)
    if (seen.x == seen.x[0]).all():
        return "The input never changes, so the record can't show what the channel carries."
    if period := inputs.find_period(seen) or inputs.find_period(symbols):
        return f"The inputs are periodic, with period {period:,}. A bound needs random inputs."
    if estimated:  # the estimate's own error is no fault of the inputs, and `excess` pays for it
        source = Source(*markov.markov_law(seen, _order(source)))
    if not np.isfinite(source.log_terms(seen)).all():
        return "The record holds inputs that the input law forbids."
    if fault := inputs.find_fault(seen, source.predictions(seen)):
        law = (
            f"No Markov source of up to {_MAX_CONTEXTS} contexts fits"
            if estimated
            else "The declared input law does not fit"
        )
        return f"{law}: {fault}. A bound needs inputs that were drawn from a known law."
    if estimated and markov.empirical_entropy(seen, _order(source)) * seen.uses < _LEAST_SURPRISE:
        return "The inputs hardly vary, or follow a schedule. A bound needs random inputs."
    return None


def judge(source: Source, estimated: bool, whole: Symbols, scored: Symbols) -> InputLaw:
    """Test the record's inputs against `source`. The tests can only refuse a bound, never change it."""
    refusal: str | None
    if whole.inputs == 1:
        refusal = "The record has no input that varies, so it has no information rate."
    elif scored.uses < LEAST_USES:
        refusal = f"Only {scored.uses} uses can be scored; a bound and its error need at least {LEAST_USES}."
    else:
        refusal = _fault(whole, source, estimated)
        if refusal is None and scored is not whole and len(inputs.sample(whole)) < len(whole):
            refusal = _fault(scored, source, estimated)
    return InputLaw(source.frozen(), estimated, refusal)


def input_law_of(whole: Symbols, parts: Parts, declared: Any) -> InputLaw:
    """The law of a record that is to be fitted: the declared one, or one estimated on the training part."""
    if declared is None:
        return judge(estimate_source(parts.train), True, whole, parts.test)
    if isinstance(declared, dict) and not {"law"} <= set(declared) <= {"law", "initial_state"}:
        raise InputError("input_law must be a list of probabilities, in the order of the input labels.")
    source = Source(**declared) if isinstance(declared, dict) else declared
    return judge(as_source(source, whole.inputs), False, whole, parts.test)
