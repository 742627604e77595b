"""What a check found, as JSON and as a table."""

import math
from typing import Any, NamedTuple

_MODEL_FIGURES = "value", "gradient", "terms", "posteriors"


class Row(NamedTuple):
    """One case.

    Attributes:
        differences: the largest of each figure between the device and the CPU. None after an `error`.
        error: what the device raised.
    """

    name: str
    uses: int
    tolerance: float
    differences: dict[str, float] | None = None
    cpu_seconds: float | None = None
    device_seconds: float | None = None
    error: str | None = None

    @property
    def passed(self) -> bool:
        """A difference that is NaN fails too."""
        if self.differences is None:
            return False
        return all(difference <= self.tolerance for difference in self.differences.values())

    def to_dict(self) -> dict[str, Any]:
        found = self.differences or {}
        finite = {name: value if math.isfinite(value) else None for name, value in found.items()}
        return self._asdict() | {"differences": finite, "passed": self.passed}


class Outcome(NamedTuple):
    """`accelerator` is "cpu" or "cuda", `device` its name, and `threads` those of the CPU."""

    accelerator: str
    device: str
    threads: int
    versions: dict[str, str | None]
    models: list[Row]
    fits: list[Row]

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.models + self.fits if not row.passed]

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {
            "models": [row.to_dict() for row in self.models],
            "fits": [row.to_dict() for row in self.fits],
            "passed": not self.failures,
        }

    def text(self) -> str:
        count = len(self.models) + len(self.fits)
        lines = [
            f"Device: {self.device}, beside the compiled kernels on {self.threads} thread(s) of the CPU",
            ", ".join(f"{name} {version}" for name, version in self.versions.items() if version),
            "",
            "The largest differences from the CPU, and the time of one gradient",
            *_table("model", _MODEL_FIGURES, self.models),
            "",
            "The difference of the lower bounds in bits per use, and the time of the whole fit",
            *_table("short fit", ("bound",), self.fits),
            "",
            *(f"{row.name}: {row.error}" for row in self.failures if row.error),
        ]
        if self.failures:
            lines.append(f"{len(self.failures)} of {count} cases FAILED. Fit with --accelerator cpu.")
        else:
            lines.append(f"All {count} cases agree.")
        return "\n".join(lines)


def _line(name: str, cells: list[str], verdict: str = "") -> str:
    return f"  {name:<34}{''.join(f'{cell:>11}' for cell in cells)}  {verdict}".rstrip()


def _table(title: str, figures: tuple[str, ...], rows: list[Row]) -> list[str]:
    lines = [_line(title, ["uses", *figures, "CPU, ms", "device, ms"])]
    for row in rows:
        cells = [f"{row.uses:,}"]
        for name in figures:
            cells.append("-" if row.differences is None else f"{row.differences[name]:.0e}")
        for seconds in row.cpu_seconds, row.device_seconds:
            cells.append("-" if seconds is None else f"{1e3 * seconds:,.1f}")
        lines.append(_line(row.name, cells, "ok" if row.passed else "FAILED"))
    return lines
