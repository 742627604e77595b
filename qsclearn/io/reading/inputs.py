"""Read the inputs alone, from a file that need hold no outputs."""

import os
from pathlib import Path

import numpy as np

from qsclearn import limits
from qsclearn.io.reading.formats import open_table
from qsclearn.io.reading.selection import cut, select
from qsclearn.io.reading.table import Options
from qsclearn.records.record import assemble


def read_inputs(path: str, column: str | None = None) -> list[np.ndarray]:
    """The labels of each sequence in a file. One with a count is listed so many times.

    The file is read as the first of a record's two files is. `column` is what `read_record` calls x.
    """
    options = Options({} if column is None else {"x": column}, paired=True)
    table = open_table(Path(os.path.expanduser(path)), options)
    selection = select(table, options.roles, "x", options)
    # Only a record can be cut into sequences, so the inputs stand in for its outputs.
    selection.values["y"], selection.names["y"] = selection.values["x"], selection.names["x"]
    cut(selection, table.origin, [])
    values, name = selection.values, selection.names["x"]
    record = assemble(
        values["x"],
        values["x"],
        lengths=selection.lengths,
        counts=values.get("count"),
        names=(name, name),
        place=selection.place,
    )
    sequences = np.split(record.y, np.cumsum(record.lengths)[:-1])
    if record.counts is None:
        return sequences
    need = int(32.0 * record.counts @ record.lengths)
    limits.check_memory(f"The counted inputs in {path}", need, "Use fewer.")
    return [sequence for sequence, count in zip(sequences, record.counts, strict=True) for _ in range(count)]
