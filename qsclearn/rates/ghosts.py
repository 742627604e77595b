"""Warnings for a bound that may owe something to the ghosts of a PRBS, which `records.ghosts` explains."""

import math
from dataclasses import replace

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.terms import terms as per_use
from qsclearn.records.alignment import find_peaks
from qsclearn.records.ghosts.collisions import TOLERANCE, Collisions, overshoot
from qsclearn.records.ghosts.places import paired_terms, rival_delay
from qsclearn.records.ghosts.terms import LONGEST_RESPONSE, Expansion, head_of
from qsclearn.records.symbols import Symbols

_REPLAYED = 10_000  # uses
_ERRORS, _NEGLIGIBLE = 3, 0.01  # standard errors, and bits per use


def about_ghosts(channel: Channel, symbols: Symbols, law: InputLaw, bound: Estimate) -> list[str]:
    """`symbols` are uses of the bound's record, with the model's delay applied."""
    generator, symbols = law.screen.generator, head_of(symbols)
    if generator is None or symbols.weights is not None or (symbols.y == symbols.outputs).all():
        return []
    if channel.family.is_metric and sum(channel.window) > LONGEST_RESPONSE:
        # A long response would pass for ghosts here, so the model's own fit has looked for them.
        warning = (
            f"The link is nonlinear. In {generator.name}, a product of inputs equals a distant input. The "
            "filter has no taps for those, but is long enough to read some, so the bound may be a little "
            "above the rate for random inputs. Send random inputs."
        )
        return [warning] if channel.met_ghosts else []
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
    if not warnings and len(terms.response) > generator.span:
        loss = _loss_on_random_inputs(channel, symbols, law, terms.response)
        if loss.value > _ERRORS * loss.stderr + _NEGLIGIBLE:
            warnings.append(
                f"The link's response lasts {len(terms.response)} uses, but only {generator.span} symbols of "
                f"{generator.name} are independent. On random inputs this model would get about "
                f"{loss.value:.2f} bit less, so the bound may be too high. Send random inputs, or a PRBS of "
                "higher degree."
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


def _loss_on_random_inputs(channel: Channel, symbols: Symbols, law: InputLaw, response: range) -> Estimate:
    """How much lower the bound is for shuffled inputs, in a replay of the link's linear response.

    Both replays get the record's own residuals, moved away from their inputs.
    """
    points = channel.metadata.coding.alphabets()[0].points
    symbols = symbols.between(0, _REPLAYED)
    if symbols.samples is None or points is None:
        return Estimate(0, 0)
    levels = np.stack([points.real, points.imag], 1)

    def design(x: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(x), 1)), *(np.roll(levels[x], lag, 0) for lag in response)])

    present, recorded = symbols.y < symbols.outputs, design(symbols.x)
    taps = np.linalg.lstsq(recorded[present], symbols.samples[present], rcond=None)[0]
    noise = np.roll((symbols.samples - recorded @ taps) * present[:, None], len(symbols) // 2, 0)
    shuffled = np.random.default_rng(0).permutation(symbols.x)
    replays = (
        replace(symbols, x=x, samples=design(x) @ taps + noise, pilots=None) for x in (symbols.x, shuffled)
    )
    own, random = (per_use(channel.distribution(), each, "lower-bound", law.source) for each in replays)
    return estimate(own - random, symbols)
