"""How the settings read a record: its coding, the order of their lists, and the limits of a model."""

from dataclasses import replace

from qsclearn.channels import registry
from qsclearn.channels.families import EQUALISER, TRELLIS
from qsclearn.channels.sources import Source, as_source
from qsclearn.channels.trellis.values import memory_of
from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings
from qsclearn.records.coding import Coding, Samples, distinct
from qsclearn.records.labelling import bit_labels
from qsclearn.records.quantising import choose_coding, fit_order
from qsclearn.records.record import Record, streams_of
from qsclearn.records.splitting import Split
from qsclearn.training.objectives import BASELINES

MOST_COLUMNS = 2048  # real numbers of one use


def allows_trellis(settings: Settings, coding: Coding, counted: bool) -> bool:
    """Whether a trellis is among the candidates. It needs neighbouring samples, which counts hardly have."""
    if not coding.analogue or TRELLIS not in settings.families:
        return False
    if settings.model == TRELLIS.name:
        memory_of(coding.sizes[0], settings.size or 1)
        return True
    sizes = [coding.sizes[0] ** memory for memory in range(TRELLIS.largest.bit_length())]
    return not counted and (settings.size or 1) in sizes and (settings.size or 1) <= TRELLIS.largest


def _check_model(settings: Settings, coding: Coding, counted: bool) -> None:
    """Refuse a model that is too large, or constraints that none can meet."""
    if allows_trellis(settings, coding, counted) or not settings.hidden_families:
        return
    size, (inputs, outputs) = settings.size or 1, coding.sizes
    family, outputs = settings.hidden_families[0], max(inputs, 2) if coding.analogue else outputs
    family.check_size(inputs, outputs, size)
    if settings.subject_to:  # the constructor checks them
        registry.class_of(family.name)(inputs, outputs, size, seed=0, **settings.channel_options(size))


def _check_samples(coding: Coding, name: str) -> None:
    if isinstance(coding.outputs, Samples) and coding.outputs.columns > MOST_COLUMNS:
        raise InputError(
            f"{name!r} has {coding.outputs}, and the limit is {MOST_COLUMNS:,} real numbers, since a model "
            "holds their covariances. Sum or decimate the samples of each use first."
        )


def for_streams(settings: Settings, record: Record) -> Settings:
    """Only an equaliser reads several streams."""
    if streams_of(record) == 1:
        return settings
    opening = f"{record.names[0]!r} has {streams_of(record)} streams, which only an equaliser reads."
    if settings.model not in ("auto", EQUALISER.name):
        raise InputError(f"{opening} For another model, give one stream as the input.")
    try:
        return settings.changed(model=EQUALISER.name)
    except InputError as error:
        raise InputError(f"{opening} {error}") from None


def in_order_of_labels(settings: Settings) -> tuple[Settings, list[str]]:
    """With what is listed beside `x_alphabet` in the model's order. A `Source` is in that order already."""
    order, law = fit_order(settings.x_alphabet or ()), settings.input_law
    if order == sorted(order) or (settings.bit_labels is None and law is None):
        return settings, []
    bits = settings.bit_labels and [settings.bit_labels[place] for place in order]
    if isinstance(law, list):
        source = as_source(law, len(order))
        law = Source(source.law[order], source.initial_state)
    note = (
        "The bit labels and the input law were read in the order of the declared alphabet. The model lists "
        "its inputs in ascending order, which is the order for lists that are given with it later."
    )
    return replace(settings, bit_labels=bits, input_law=law), [note]


def may_be_codes(record: Record, settings: Settings, coding: Coding) -> bool:
    """Whether the outputs are numbers of more than two levels, and nobody asked for a model of labels."""
    asked = settings.levels, settings.y_alphabet, settings.size
    if coding.analogue or TRELLIS not in settings.families or any(each is not None for each in asked):
        return False
    if record.y.dtype.kind not in "iufc" or record.counts is not None or coding.alphabets()[1].cuts:
        return False
    return Samples.of(record.y).columns <= MOST_COLUMNS and len(distinct(record.y.ravel(), limit=2)) > 2


def coding_of(record: Record, settings: Settings, split: Split, quantise: bool) -> tuple[Coding, list[str]]:
    options = {name: getattr(settings, name) for name in ("levels", "x_levels", "x_alphabet", "y_alphabet")}
    # The paper's baselines know discrete outputs only.
    reads_samples = any(family.reads_samples for family in settings.families)
    analogue = reads_samples and not quantise and settings.optimizer not in BASELINES
    coding, notes = choose_coding(record, split, analogue=analogue, **options)
    if not settings.reads_labels:
        if record.y.dtype.kind == "U":
            raise InputError(
                f"The {settings.model} model needs numbers as outputs, but {record.names[1]!r} holds text."
            )
        coding = replace(coding, outputs=Samples.of(record.y))
    if record.missing is not None and settings.losses == "outcome":
        coding = coding.with_loss()
    if settings.bit_labels is not None:
        bit_labels(coding.alphabets()[0].labels, settings.bit_labels)
    _check_samples(coding, record.names[1])
    _check_model(settings, coding, record.counts is not None)
    return coding, notes
