"""Warnings for a bound that may owe something to the ghosts of a PRBS, which `records.ghosts` explains."""

import math

from qsclearn.channels.base import Channel
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate
from qsclearn.records.alignment import find_peaks
from qsclearn.records.ghosts.collisions import TOLERANCE, Collisions, overshoot
from qsclearn.records.ghosts.places import paired_terms, rival_delay
from qsclearn.records.ghosts.terms import Expansion, head_of
from qsclearn.records.symbols import Symbols


def about_ghosts(channel: Channel, symbols: Symbols, law: InputLaw, bound: Estimate) -> list[str]:
    """`symbols` are uses of the bound's record, with the model's delay applied."""
    generator, symbols = law.screen.generator, head_of(symbols)
    if generator is None or symbols.weights is not None or (symbols.y == symbols.outputs).all():
        return []
    expansion = Expansion(symbols, generator, channel.carrier_phase(symbols))
    terms, warnings = paired_terms(expansion), []
    if terms.has_products:
        lost = math.log2(generator.used.sum()) - bound.value
        # A fit keeps within the tolerance, by an estimate of its own.
        if overshoot(Collisions(terms).power(*channel.window), lost) > max(2 * TOLERANCE, bound.stderr):
            cause = "is nonlinear" if terms.is_nonlinear else "has an echo, or is nonlinear"
            warnings.append(
                f"The link {cause}. In {generator.name}, a product of inputs equals a distant input, and "
                "this model reads far enough to profit from that. So the bound may be above the rate for "
                "random inputs, and the model may fail on them. Send random inputs, or a PRBS of higher "
                "degree."
            )
    peaks = find_peaks(symbols, channel.metadata.coding.alphabets()[0].points, law.screen.period or math.inf)
    other = None if peaks is None else rival_delay(expansion, terms, peaks, channel.delay)
    if other is not None:
        warnings.append(
            f"In {generator.name}, a product of inputs equals a distant input. So a link at the delay "
            f"{other} fits the record as well as this model's, at {channel.delay}. If that is the true one, "
            "the bound may be above its rate, and the model will fail on random inputs. Fit with the true "
            "--delay if you know it, or send random inputs."
        )
    return warnings
