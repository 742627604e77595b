"""What travels with a model beside its parameters. It is the `meta` entry of the model file."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from qsclearn.channels.sources import Source, as_source
from qsclearn.errors import InputError
from qsclearn.records.coding import Alphabet, Coding
from qsclearn.records.provenance import Provenance


@dataclass(frozen=True)
class Metadata:
    """How a model reads a record, the law of its inputs, and the record that it was fitted on."""

    coding: Coding
    source: Source | None = None
    provenance: Provenance | None = None

    def to_json(self) -> str:
        meta = dict[str, Any](delay=self.coding.delay)
        for name, side in (("input", self.coding.inputs), ("output", self.coding.outputs)):
            if isinstance(side, Alphabet):
                meta[f"{name}_labels"] = side.labels
                meta[f"{name}_cuts"] = side.cuts
        if self.source is not None:
            source = as_source(self.source, self.coding.sizes[0])
            meta["input_law"] = (source.law.ravel() if source.states == 1 else source.law).tolist()
            meta["input_initial_state"] = source.initial_state.tolist()
        if self.provenance is not None:
            meta["fitted_on"] = asdict(self.provenance)
        return json.dumps(meta)

    def updated(self, text: str) -> "Metadata":
        """What `to_json` wrote for a model of this one's shape. Unknown keys are ignored."""
        try:
            meta = json.loads(text or "{}")
            if not isinstance(meta, dict):
                raise InputError("it must be a JSON object.")
            inputs, outputs = self.coding.sizes
            coding = Coding(
                _alphabet(meta, "input", inputs), _alphabet(meta, "output", outputs), meta.get("delay") or 0
            )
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
            return Metadata(coding, source, Provenance.from_dict(meta["fitted_on"]) if ours else None)
        except (ValueError, TypeError, OverflowError, KeyError) as error:
            raise InputError(f"'meta' is damaged: {error}") from None


def _alphabet(meta: dict[str, Any], name: str, size: int) -> Alphabet | int:
    labels, cuts = meta.get(f"{name}_labels"), meta.get(f"{name}_cuts")
    if labels is None and cuts is None:
        return size
    if not isinstance(labels, list | None):
        raise InputError(f"{name}_labels must be a list.")
    return Alphabet(tuple(labels or range(size)), None if cuts is None else tuple(cuts))
