"""The law of a record's inputs, and what a bound that rests on it must allow for."""

import math
from dataclasses import dataclass, field

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.families import Family
from qsclearn.channels.sources import Source
from qsclearn.rates.estimates import estimate
from qsclearn.records import markov, streams
from qsclearn.records.inputs.repeats import Duplicates
from qsclearn.records.inputs.screening import Screen
from qsclearn.records.inputs.tables import spaced
from qsclearn.records.symbols import Symbols

LEAST_MEMORY = 16.0  # uses over which a tracker must average a PRBS, so that no few of them decide
FEW_INPUTS = 8  # the frequencies of so few cost next to nothing to estimate
_MANY_INPUTS = 256  # the frequencies of more would understate their entropy by hundredths of a bit
UNEVEN = 3  # standard errors by which inputs must depart from the uniform law to get another


@dataclass(frozen=True)
class InputLaw:
    """A source for the inputs, and what the tests found.

    Attributes:
        refusal: why no bound may rest on the source, if so.
        departure: a small one from the source, which the bound pays for.
        screen: the record's pilots and generator, and the rows that were left out.
        duplicates: of the record's rows.
        shaping: a shaper's blocks in words, and their rate loss, which the bound pays for.
        coded: whether the inputs' bits obey parity checks.
        uneven: for inputs that were taken as uniform, a limit on their chi-squared divergence from that.
        others: the same source for any further streams, with what their own tests found.
    """

    source: Source
    estimated: bool
    refusal: str | None
    departure: tuple[str, float] | None = None
    screen: Screen = field(default_factory=lambda: Screen(0))
    duplicates: Duplicates | None = None
    shaping: tuple[str, float] | None = None
    coded: bool = False
    uneven: float | None = None
    others: tuple["InputLaw", ...] = ()

    @property
    def has_generator(self) -> bool:
        return any(law.screen.generator is not None for law in (self, *self.others))

    @property
    def is_independent(self) -> bool:
        """Whether no input tells of another, as far as the tests found."""
        laws = self, *self.others
        patterned = any(law.shaping or law.coded or law.departure for law in laws)
        return self.source.states == 1 and not (patterned or self.has_generator)

    @property
    def order(self) -> int:
        return order_of(self.source)

    def excess(self, symbols: Symbols) -> float:
        """The bits by which the bound would overshoot because the law is not quite the true one.

        With Q' in place of Q, the usual formula is too high by the divergence of Q from Q'. This measures
        that divergence on the scored inputs, and errs on the high side.
        """
        return sum(self.excess_by_stream(symbols))

    def excess_by_stream(self, symbols: Symbols) -> list[float]:
        pairs = zip((self, *self.others), symbols.each_stream(), strict=True)
        return [law.misfit(stream) + (law.shaping[1] if law.shaping else 0.0) for law, stream in pairs]

    def misfit(self, symbols: Symbols) -> float:
        """The part of the `excess` that another law could avoid: all but a shaper's rate loss."""
        departure = 0.0 if self.departure is None else self.departure[1]
        if not self.estimated:
            return departure
        symbols = spaced(symbols)
        payload = symbols.payload()
        cost = -estimate(self.source.log_terms(payload), payload).value
        if payload.inputs > _MANY_INPUTS and not self.order:
            entropy = markov.cautious_entropy(payload)
        else:
            entropy = markov.empirical_entropy(payload, self.order)
        error = max(cost - entropy, 0.0)
        if self.uneven is not None:
            # Many frequencies stray far by chance. A divergence is at most log(1 + chi-squared).
            own, stderr = markov.unevenness(payload)
            error = min(error, math.log2(1 + max(self.uneven, own - UNEVEN * stderr)))
        return departure + error * payload.uses / symbols.uses

    def refusal_for(self, channel: Channel) -> str | None:
        """Why this model can give no bound, if so: it may be too long for the inputs' generator."""
        generator, period = self.screen.generator, self.screen.period
        if not self.refusal and self.has_generator and channel.tracks_over < LEAST_MEMORY:
            return (
                f"The model follows a gain over only {channel.tracks_over:.0f} uses, so it could follow the "
                "inputs' PRBS too. Fit this record itself, or send random inputs."
            )
        if not self.refusal and channel.reads_values and not self.is_independent:
            return (
                "The model reads continuous inputs as they are, which needs independent draws. These have "
                "memory or a pattern: fit them as levels, with --x-levels."
            )
        if self.refusal or generator is None:
            return self.refusal
        if period is not None and 2 * abs(channel.delay) >= period:
            return (
                f"A delay of {channel.delay:,} reaches the next period of the inputs, which repeat after "
                f"{period:,} uses. Give the equivalent delay nearest to 0."
            )
        if channel.size > (largest := self.largest_size(channel.family)):
            return (
                f"A {channel.kind} model of size {channel.size:,} could follow the inputs' generator, "
                f"{generator.name}. Use a size of at most {largest:,}, or a PRBS of higher degree."
            )
        return None

    def largest_size(self, family: Family) -> float:
        generator = self.screen.generator
        return math.inf if generator is None else family.largest_within(generator.span, self.source.inputs)

    def warnings(self) -> list[str]:
        if self.refusal or not any(law.coded for law in (self, *self.others)):
            return []
        return [
            "The inputs' bits obey parity checks, as those of a code or a shift register do, so they carry "
            "less than their law says. The figure is the channel's rate for uncoded inputs, and may exceed "
            "what these carried. A model that is large enough to follow the checks can make it too high."
        ]

    def notes(self) -> list[str]:
        """What the bound assumes of the inputs. Only this says so, lest two notes disagree."""
        if self.refusal:
            return self.screen.notes()
        notes = [*self.screen.notes(), *self.assumed()]
        if self.shaping is not None:
            notes.append(
                f"The inputs are shaped: {self.shaping[0]}. Such blocks carry less than independent draws, "
                f"so {self.shaping[1]:.4f} bit was subtracted for their rate loss."
            )
        if self.departure is not None:
            notes.append(
                f"The inputs depart a little from that law: {self.departure[0]}. That could add "
                f"{self.departure[1]:.2g} bit to the figure, which was therefore subtracted."
            )
        return streams.notes(notes, [law.notes() for law in self.others])

    def assumed(self) -> list[str]:
        if is_generators(self.source, self.screen):
            return []
        shares = ", ".join(f"{each:.3f}" for each in self.source.law.ravel())
        listed = f" ({shares})" if self.source.inputs <= FEW_INPUTS else ""
        if not self.estimated:
            law = "the input law that was given"
        elif self.uneven is not None:
            law = "the uniform law"
        elif self.order:
            law = f"an estimated Markov source of order {self.order}"
        else:
            law = f"the law of their estimated frequencies{listed}"
        if self.departure or self.shaping or self.coded or self.duplicates or self.screen.generator:
            return [f"The bound takes the inputs to follow {law}."]
        draws = "independent draws" if self.source.states == 1 else "draws"
        return [f"On their own, the inputs pass for {draws} from {law}."]


def order_of(source: Source) -> int:
    return int(math.log(source.states, source.inputs) + 1e-9) if source.inputs > 1 else 0


def generators_law(screen: Screen) -> np.ndarray:
    assert screen.generator is not None
    return screen.generator.used / screen.generator.used.sum()


def is_generators(source: Source, screen: Screen) -> bool:
    return (
        screen.generator is not None
        and source.states == 1
        and np.allclose(source.law.ravel(), generators_law(screen))
    )
