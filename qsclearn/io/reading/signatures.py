"""Files that are recognised but not read: what each seems to be, and what to do with it."""

import re

IF_RAW = "If it is raw binary samples, pass their type, as in --dtype int8."
_SAVE = "Save the record as CSV, JSON or .npz."
_WAVEFORM = "an oscilloscope's waveform. Export it as CSV."
_BLOCK = "an IEEE 488.2 block that is cut short, or has more than its header declares. Save one whole reply."
OCTAVE = "In Octave, use save -v7."

# Raw samples may begin with these by chance.
_SHORT = {
    rb"\x80[\x02-\x05]": f"a pickle, which could run code and is never opened. {_SAVE}",
    rb"\xd0\xcf\x11\xe0": f"an old or password-protected Excel workbook. {_SAVE}",
    rb"BZh91AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not with gzip. Unpack it.",
    rb"\xff\xd8\xff": f"an image. {_SAVE}",
}
_LONG = {
    rb"\x89PNG\r\n|GIF8[79]a|%PDF-": f"an image or a PDF. {_SAVE}",
    rb"RIFF....WAVE": f"a WAV file. {_SAVE}",
    rb"TDSm": f"a LabVIEW TDMS file. {_SAVE} LabVIEW's .lvm is read too.",
    rb"Octave-1-[LB]": f"in Octave's binary format. {OCTAVE}",
    rb"CDF\x05": "netCDF with 64-bit data. Convert it with nccopy -k nc4.",
    rb"SQLite format 3": f"an SQLite database. {_SAVE}",
    rb"ARROW1": "an Arrow or Feather file. Save it as Parquet.",
    rb"SIMPLE  = ": f"a FITS file. {_SAVE}",
    rb"QISKIT": "a Qiskit circuit, which holds no outcomes. Save the counts or bit strings as JSON.",
    rb".{257}ustar": "a tar archive. Unpack it.",
    rb"(AG|RG)[01]\d..[\0-\x1f]\0|.{0,32}WAVEDESC|..:WFM#00|:WFMP(RE)?:": _WAVEFORM,
    # A block's header, unless it is a comment: a line of text that others follow.
    rb"#(4\d{4}|5\d{5}|6\d{6}|7\d{7}|8\d{8}|9\d{9})(?![^\0-\x08\x0b-\x1f]*[\r\n].)": _BLOCK,
}
_TEXT = {
    r"\{\\rtf": "rich text. Save it as plain text.",
    r"\$(date|version|timescale|comment|scope)\s": "a value change dump. Export a row for each use.",
    r"(![^\n]*\n\s*)*# *[kmg]?hz +[syzgh] ": "a Touchstone file, which holds no sequence of uses.",
    r"OPENQASM \d": "a circuit, which holds no outcomes. Save the counts or bit strings as JSON.",
    r"(shot( [MDL]\d+)*\r?\n)*shot [MDL]\d": "in Stim's dets format. Write it with --out_format 01.",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull.",
}
# A table may have a title or metadata in these forms.
_OPENINGS = {
    r"<(\?xml|!doctype|html|table|[\w:]+( [\w:]+=[^>]*)?>\s*<)": f"XML or HTML. {_SAVE}",
    r"(---\s+|%YAML|(#[^\n]*\n\s*)*)(- \w+: |\w+:\s+(- |[\[{][^\n]*,))": f"YAML. {_SAVE}",
    r"(\[\s*)?(\{\s*('|\d+:)|(\w+\()+[\[{])|\[\s*'": "printed Python, not JSON. Save it with json.dump.",
    r"\[+ *-?[\d.]+(e[-+]\d+)? +-?\d": "a printed NumPy array, which may be abridged. Use numpy.save.",
}
_ROW = re.compile(r"""(?!- |.*: )[\w+.-][^\[\]{}<>]*(?<!,)""")


def binary_refusal(start: bytes, *, surely: bool = False) -> str | None:
    """What follows "seems to be" for a binary file with these first bytes."""
    marks = _LONG if surely else _LONG | _SHORT
    found = next((mark for mark in marks if re.match(mark, start, re.DOTALL)), None)
    return None if found is None else marks[found] + f" {IF_RAW}" * (found in _SHORT)


def text_refusal(top: str) -> str | None:
    marks = _TEXT if ends_as_table(top) else _TEXT | _OPENINGS
    return next((what for mark, what in marks.items() if re.match(mark, top, re.IGNORECASE)), None)


def ends_as_table(top: str) -> bool:
    """Whether the last whole lines at the top of a file are plain rows."""
    lines = [line for line in top.split("\n") if line.strip()][-3:-1]
    return len(lines) == 2 and all(map(_ROW.fullmatch, lines))
