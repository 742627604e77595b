"""The only place where a fit scores the test part. Held-out figures are the saved files' own."""

import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.fitting import caveats, fidelity
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.confirmation import about_device, on_cpu
from qsclearn.fitting.goodness import misfit_of
from qsclearn.fitting.preparation import Prepared
from qsclearn.fitting.result import Candidate, FitResult
from qsclearn.fitting.rolling import InBlocks, Rolled
from qsclearn.fitting.sizing import memory_size_of
from qsclearn.rates import allowances, bitwise, bounds, losses, receivers, scoring
from qsclearn.rates.estimates import Estimate
from qsclearn.rates.parameters import Parametric
from qsclearn.records.quantising import about_levels
from qsclearn.records.splitting import Parts


@dataclass(frozen=True)
class _Final:
    """A model as it is saved, the parts at its delay, and the models that score for it if those roll."""

    channel: Channel
    parts: Parts
    scorer: InBlocks | None = None

    @classmethod
    def of(cls, channel: Channel, parts: Parts, rolled: Rolled | None) -> "_Final":
        final = channel if rolled is None else rolled.final
        saved = final.as_saved() if own_model(final) is None else final.copy().cpu()  # with the user's class
        if rolled is None:
            return cls(saved, parts)
        return cls(saved, parts._replace(test=rolled.scored), rolled.scorer)

    def log_likelihood(self) -> Estimate | None:
        if not self.channel.is_law:
            return None
        return scoring.likelihood_of(self.channel, self.parts.test, self.scorer)


def _candidate(fitter: Fitter, fitted: Fitted, chosen: bool) -> Candidate:
    channel, score = fitted.tuned, fitter.validation.mean(fitted.score)
    return Candidate(
        channel.kind, channel.size, channel.free_parameters, score, fitted.converged, chosen, fitted.curves
    )


def about_feedback(prepared: Prepared, channel: Channel, bound: bounds.Bound) -> allowances.Remark | None:
    law, whole = prepared.law, prepared.whole
    found = allowances.about_feedback(channel, whole, law, bound.estimate)
    ours = channel.delay > 0 and (prepared.settings.delay is None or prepared.start is not None)
    if found or not ours or not bound.estimate or law.screen.generator:  # a generator can't react to outputs
        return found
    return allowances.Remark(
        caveats.about_positive_delay(channel.delay), not allowances.is_waveform(channel, whole)
    )


def _doubt_of_likelihood(
    prepared: Prepared, tuned: _Final, likelihood: Channel, bound: bounds.Bound
) -> str | None:
    """Why the likelihood fit may not stand in for the channel, though the bound holds."""
    if prepared.whole.inputs == 1 or not likelihood.is_law:
        return None
    if tuned.channel.family.is_metric:
        return fidelity.BESIDE_AN_EQUALISER
    if bound.estimate is None:
        return fidelity.UNCHECKED
    if prepared.law.shaping is not None:
        return fidelity.about_shaping(prepared.law.shaping[1])
    mean = replace(bound.estimate, value=bound.estimate.value + bound.subtracted)
    gaps = fidelity.about_gaps(likelihood, prepared.whole)
    return gaps or fidelity.about_rate(likelihood, tuned.channel, tuned.parts, prepared.law.source, mean)


def tested(
    found: Choice,
    rolled: tuple[Rolled, Rolled] | None,
    notes: list[str],
    out: Path | None,
    parametric: Parametric | None = None,
) -> FitResult:
    """The result of a fit. With rolling scoring, `rolled` has the tuned model and the likelihood fit."""
    prepared, fitter, chosen = found.prepared, found.fitter, found.chosen
    settings, law = prepared.settings, prepared.law
    described, plain = found.described.likelihood, found.memoryless and on_cpu(found.memoryless)

    @cache
    def parts_at(delay: int) -> Parts:
        return prepared.split.parts(prepared.whole, delay)

    def bound_of(channel: Channel) -> bounds.Bound:
        parts = parts_at(channel.delay)
        return bounds.bound(on_cpu(channel), parts.test, law, parts.train, seeks_ghosts=False)

    tuned, likelihood = (
        _Final.of(channel, parts_at(channel.delay), its)
        for channel, its in zip((chosen.tuned, described), rolled or (None, None), strict=True)
    )
    channel, parts = tuned.channel, tuned.parts
    # Before the bound, whose allowances read the likelihood fit that a metric carries.
    inner = likelihood.channel if found.is_tuned else None
    channel.metadata = replace(channel.metadata, tuned=found.is_tuned, likelihood=inner)
    if rolled:
        opening, blocks = parts.train.uses + parts.validation.uses, len(rolled[0].scorer.models) - 1
        notes.append(caveats.about_rolling(opening, blocks, found.equaliser is not None))
    bound = bounds.bound(channel, parts.test, law, parts.train, scorer=tuned.scorer, repeats=prepared.repeats)
    drift = None
    if plain is not None and math.isinf(channel.tracks_over):  # a tracker follows what would pass for drift
        drift = caveats.drift(parts_at(described.delay), on_cpu(described), parts_at(plain.delay), plain)
    remarks = [
        *prepared.doubts,
        *bound.cautions,
        about_device(chosen.tuned, parts.test, fitter.objective, law.source),
        drift,
        *caveats.about_models(chosen.tuned, described, parts, chosen.converged),
        *losses.warnings_about(channel.metadata.coding, prepared.whole, bound.estimate),
    ]
    if prepared.start is not None and parametric is None and plain is not None:
        remarks.append(caveats.about_poor_start(on_cpu(described), plain, parts_at(plain.delay)))
    misfit = memory_size = None
    if not channel.family.is_metric:  # it won, so the likelihood fit is known to fall short
        misfit = misfit_of(found, likelihood.channel, likelihood.parts, likelihood.scorer)
    if described.is_law:
        memory_size = memory_size_of(found, likelihood.channel, likelihood.parts, likelihood.scorer)
    remarks += [text for finding in (parametric, misfit, memory_size) if finding for text in finding.warnings]
    cautions = [text for text in remarks if text]
    if feedback := about_feedback(prepared, channel, bound):
        (cautions if feedback.is_warning else notes).append(feedback.text)
    if fitter.objective != settings.objective:
        notes.append("With no bound to maximise, the model was fitted and chosen by its likelihood.")
    if channel.family.caution and len(settings.families) > 1:
        notes.append(channel.family.caution)
    if described is not chosen.likelihood:
        notes.append(caveats.about_two_models(channel, described))
    notes += caveats.about_constraints(settings.as_dict()["subject_to"])
    receiver = bitwise.Receiver()
    if prepared.coding.analogue:
        receiver = bitwise.receiver(channel, parts.test, law, bound, tuned.scorer, parts.validation)
        notes += caveats.about_samples(channel, law, prepared.names, receiver)
        notes = receivers.with_the_receiver(notes, channel, parts.test, law)
    if channel.reads_values:
        quantised = about_levels(channel.metadata.coding.alphabets()[0], prepared.names[0], "--x-levels")
        notes = [note for note in notes if note != quantised]
    doubt = _doubt_of_likelihood(prepared, tuned, likelihood.channel, bound)
    if doubt and bound.estimate:
        notes.append(doubt)

    carried = (*cautions, doubt) if doubt else tuple(cautions)
    likelihood.channel.metadata = replace(likelihood.channel.metadata, cautions=carried, tuned=False)
    channel.metadata = replace(channel.metadata, cautions=carried)
    memoryless = None if plain is None else _Final(plain, parts_at(plain.delay))
    return FitResult(
        lower_bound=bound.estimate,
        streams=bound.streams,
        log_likelihood=likelihood.log_likelihood(),
        memoryless_bound=None if plain is None else bound_of(found.unfiltered or plain).estimate,
        memoryless_log_likelihood=None if memoryless is None else memoryless.log_likelihood(),
        model=channel.kind,
        size=channel.size,
        delay=channel.delay,
        objective=fitter.objective,
        converged=chosen.converged,
        n_train=parts.train.uses,
        n_validation=parts.validation.uses,
        n_test=parts.test.uses,
        refusal=bound.refusal,
        cautions=tuple(cautions),
        notes=(*notes, *caveats.about_symbols(channel, parts, prepared.names)),
        channel=channel,
        likelihood_channel=likelihood.channel,
        candidates=tuple(_candidate(fitter, fitted, fitted is chosen) for fitted in found.tried),
        delays=found.delays,
        out=out,
        test_part=parts.test,
        shifted_test_part=None if described.delay == channel.delay else likelihood.parts.test,
        linear_equaliser_bound=None if found.equaliser is None else bound_of(found.equaliser).estimate,
        scoring=settings.scoring,
        subtracted=bound.subtracted,
        parametric=parametric,
        misfit=misfit,
        memory_size=memory_size,
        clock=prepared.clock,
        hidden_states=likelihood.channel.hidden_states() or channel.hidden_states(),
        **vars(receiver),
    )
