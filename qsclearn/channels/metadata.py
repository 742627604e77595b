"""What travels with a model beside its parameters. It is the `meta` entry of the model file."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

from qsclearn.channels.sources import Source, as_source
from qsclearn.errors import InputError
from qsclearn.records.coding import Alphabet, Coding, Samples
from qsclearn.records.labelling import bit_labels
from qsclearn.records.layout import Layout
from qsclearn.records.provenance import Provenance


@dataclass(frozen=True)
class Metadata:
    """How a model reads a record, the law of its inputs, and the record that it was fitted on.

    Attributes:
        bit_labels: the bits that each input stands for, if they were declared.
        tuned: whether it was trained or chosen for another objective than the likelihood, so that it need
            not describe the channel.
        likelihood: for such a model, the one that does.
        layout: the shots and pilots of the fitted record.
        cautions: the warnings of its fit, which hold for all that the model predicts.
    """

    coding: Coding
    source: Source | None = None
    provenance: Provenance | None = None
    bit_labels: tuple[str, ...] | None = None
    likelihood: Any = None
    tuned: bool = False
    layout: Layout | None = None
    cautions: tuple[str, ...] = ()

    @property
    def format_version(self) -> int:
        """Format 1 has neither samples nor complex labels, and only format 3 has losses and grids."""
        if self.coding.has_loss or self.coding.alphabets()[0].is_grid:
            return 3
        sides = self.coding.inputs, self.coding.outputs
        return 2 if self.coding.analogue or any(map(_is_complex, sides)) else 1

    def to_json(self) -> str:
        meta = dict[str, Any](delay=self.coding.delay)
        for name, side in (("input", self.coding.inputs), ("output", self.coding.outputs)):
            if isinstance(side, Samples):
                meta["output_samples"] = {"count": int(side.count), "complex": bool(side.is_complex)}
            elif isinstance(side, Alphabet) and _is_complex(side):
                meta[f"{name}_points"] = [[point.real, point.imag] for point in map(complex, side.labels)]
                meta |= {f"{name}_cuts": side.cuts} if side.is_grid else {}
            elif isinstance(side, Alphabet):
                meta[f"{name}_labels"] = side.labels
                meta[f"{name}_cuts"] = side.cuts
        if self.coding.has_loss and not self.coding.analogue:
            meta["output_loss"] = True
        if self.source is not None:
            source = as_source(self.source, self.coding.sizes[0])
            meta["input_law"] = (source.law.ravel() if source.states == 1 else source.law).tolist()
            meta["input_initial_state"] = source.initial_state.tolist()
        if self.provenance is not None:
            meta["fitted_on"] = {
                key: value for key, value in asdict(self.provenance).items() if value not in (None, ())
            }
        if self.bit_labels is not None:
            meta["bit_labels"] = self.bit_labels
        if self.tuned:
            meta["tuned"] = True
        if self.layout is not None:
            meta["fitted_layout"] = asdict(self.layout)
        if self.cautions:
            meta["fit_warnings"] = self.cautions
        return json.dumps(meta)

    def updated(self, text: str) -> "Metadata":
        """What `to_json` wrote for a model of this one's shape. Unknown keys are ignored."""
        try:
            meta = json.loads(text or "{}")
            if not isinstance(meta, dict):
                raise InputError("it must be a JSON object.")
            (inputs, outputs), own = self.coding.sizes, self.coding.outputs
            has_loss = meta.get("output_loss") is True
            labelled = outputs - 1 if has_loss else outputs
            read = _samples(meta, own) if isinstance(own, Samples) else _alphabet(meta, "output", labelled)
            sent = _alphabet(meta, "input", inputs)
            coding = replace(self.coding, inputs=sent, outputs=read, delay=meta.get("delay") or 0)
            if has_loss and not coding.analogue:
                coding = coding.with_loss()
            if coding.sizes != self.coding.sizes:
                raise InputError("the numbers of labels and of symbols differ.")
            if not isinstance(coding.delay, int):
                raise InputError(f"the delay is {coding.delay!r}, not a whole number.")
            source = None
            if (law := meta.get("input_law")) is not None:
                given = law if law == "uniform" else Source(law, meta.get("input_initial_state"))
                source = as_source(given, inputs)
            # Another writer may well use this key for a date or a file name.
            ours = isinstance(fitted := meta.get("fitted_on"), dict) and "digest" in fitted
            provenance = Provenance.from_dict(meta["fitted_on"]) if ours else None
            if (bits := meta.get("bit_labels")) is not None:
                bit_labels(coding.alphabets()[0].labels, bits := tuple(bits))
            layout = Layout.from_dict(meta["fitted_layout"], inputs) if "fitted_layout" in meta else None
            cautions = tuple(map(str, meta.get("fit_warnings", ())))
            tuned = meta.get("tuned") is True
            return Metadata(coding, source, provenance, bits, tuned=tuned, layout=layout, cautions=cautions)
        except (ValueError, TypeError, OverflowError, KeyError) as error:
            raise InputError(f"'meta' is damaged: {error}") from None


def _is_complex(side: Alphabet | Samples | int) -> bool:
    return isinstance(side, Alphabet) and any(isinstance(label, complex) for label in side.labels)


def _samples(meta: dict[str, Any], own: Samples) -> Samples:
    if (stated := meta.get("output_samples")) is None:
        return own
    samples = replace(own, count=stated["count"], is_complex=bool(stated["complex"]))
    if samples.columns != own.columns:
        raise InputError(f"it speaks of {samples}, but the arrays have {own.columns} real columns.")
    return samples


def _alphabet(meta: dict[str, Any], name: str, size: int) -> Alphabet | int:
    labels, cuts = meta.get(f"{name}_labels"), meta.get(f"{name}_cuts")
    if (points := meta.get(f"{name}_points")) is not None:
        labels = [complex(real, imaginary) for real, imaginary in points]
    if labels is None and cuts is None:
        return size
    if not isinstance(labels, list | None):
        raise InputError(f"{name}_labels must be a list.")
    return Alphabet(tuple(labels or range(size)), None if cuts is None else tuple(cuts))
