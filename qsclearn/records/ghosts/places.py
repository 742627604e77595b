"""The lag at which a link lies. A ghost can correlate more than any symbol that was really sent.

About the true lag, a few neighbouring symbols explain the link's terms and so all of their ghosts. About a
ghost, they explain only some. Where both explain as much, the record can't tell them apart.
"""

from collections.abc import Iterable

import numpy as np

from qsclearn.records.alignment import Peaks
from qsclearn.records.ghosts.terms import LONGEST_RESPONSE, Expansion, Terms

_MOST_PLACES = 6  # each term has at most a few ghosts that are stronger than the link's own peak
_NEAR = 4  # lags from the record's own pairing, within which a link needs no latency
_SHORT = range(-2, 7)  # the lags of such a link
_CLEAR_BITS, _CLEAR_SHARE = 0.002, 0.02  # that an explanation must gain: per use, and of what it explains


def _explains_more(terms: Terms, than: Terms) -> bool:
    return terms.explained > than.explained + _CLEAR_BITS + _CLEAR_SHARE * terms.explained


def _about_each(expansion: Expansion, centres: Iterable[int], known: Terms) -> list[Terms]:
    """The terms about the first few centres that lie in no other's response."""
    found = [known]
    for centre in centres:
        if len(found) < _MOST_PLACES and not any(centre in each.response for each in found):
            found.append(expansion.about(centre))
    return found[1:]


def _is_short(terms: Terms, origin: int) -> bool:
    return terms.extent[0] - origin in _SHORT and terms.extent[-1] - origin in _SHORT


def without_ghosts(expansion: Expansion, peaks: Peaks) -> Peaks:
    """The peaks of the link itself, in a record with no delay applied."""
    strongest = expansion.about(-peaks.strongest)
    # A peak near 0 stands against far ones, which are likelier its echoes.
    centres = [] if abs(peaks.strongest) <= _NEAR else [-delay for delay in peaks.real]
    places = [strongest]
    for each in _about_each(expansion, [0, *centres], strongest):
        if each.is_nonlinear or (each.has_products and _is_short(each, 0)):
            places.append(each)
    most = max(places, key=lambda each: each.explained)
    # Of those that explain as much, a linear link is the likeliest, and one of products alone the least.
    tied = [each for each in places if not _explains_more(most, each)]
    if tied[0] is strongest and not strongest.is_nonlinear:
        return peaks
    best = min(tied, key=lambda each: (1 not in each.degrees, len(each.extent)))
    own = [delay for delay in peaks.real if -delay in best.extent]
    # The newest input may act only in products, and so have no peak.
    own.append(-best.extent[0])
    return Peaks(peaks.strongest if peaks.strongest in own else own[0], own)


def paired_terms(expansion: Expansion) -> Terms:
    """Those of a link whose delay is applied, or is so nearly right that a filter takes up the rest."""
    here = expansion.about(0)
    lags = range(-LONGEST_RESPONSE, LONGEST_RESPONSE + 1)
    peak = lags[int(np.argmax([expansion.strength(lag) for lag in lags]))]
    if peak in here.response:
        return here
    there = expansion.about(peak)
    return there if _explains_more(there, here) else here


def rival_delay(expansion: Expansion, terms: Terms, peaks: Peaks, delay: int) -> int | None:
    """Another delay, at which another link would give the same record.

    The `expansion`, its `terms` and its `peaks` are of the record with this `delay` applied.
    """
    if not len(terms.powers):
        return None
    is_far = not _is_short(terms, delay) and abs(terms.newest[0] - delay) > _NEAR
    if is_far:
        plain = expansion.about(delay)
        is_other = terms.newest[0] not in plain.extent
        if is_other and plain.has_products and _is_short(plain, delay) and not _explains_more(terms, plain):
            return delay - plain.extent[0]
    for other in _about_each(expansion, [-each for each in peaks.real], terms):
        if other.is_nonlinear and _explains_more(other, terms):
            return delay - other.extent[0]
    # The strongest peak was put down to a product. It may be the link, and these terms its echo.
    if is_far and terms.degrees[0] > 1 and -peaks.strongest not in terms.extent:
        return delay + peaks.strongest
    return None
