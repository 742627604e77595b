"""The progress bar: what is being tried, and how far the whole fit has come."""

import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event
from tqdm.auto import tqdm

from qsclearn.training import distributed

_TASK_WIDTH = 44  # so that the line fits 80 columns
_COMPILING = "Compiling, once after an install"


class _CompilerNotice(event.Listener):
    """Heads the bar while Numba compiles. Kernels that come from the cache raise no event."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar
        self._headings: list[str] = []  # compilations nest

    def on_start(self, _: event.Event) -> None:
        self._headings.append(self._bar.desc)
        self._bar.set_description_str(_COMPILING, refresh=False)
        self._bar.update(0)

    def on_end(self, _: event.Event) -> None:
        if self._headings:  # another thread may have been compiling when the bar began
            self._bar.set_description_str(self._headings.pop(), refresh=False)


class Progress:
    """One bar for the whole fit, which never goes back.

    How many models will be tried depends on the data. So each piece of work takes a share of what is left of
    the piece that holds it, and the bar jumps ahead where work turns out to be needless.

    Attributes:
        done: the fraction of the whole.
    """

    def __init__(self, shown: bool) -> None:
        # Into a log file or a pipe the bar writes seldom: every redraw stays there.
        interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30
        self._bar = tqdm(
            disable=not shown or distributed.rank() > 0,
            leave=False,
            mininterval=interval,
            maxinterval=interval + 10,
            miniters=0,
            delay=interval,
            bar_format=f"{{desc:<{_TASK_WIDTH}}}{{percentage:3.0f}}%|{{bar:10}}| {{elapsed}}{{postfix}}",
            desc="Reading the record",
            total=1,
        )
        self.done, self._span, self._subject = 0.0, (0.0, 1.0), ""
        if not self._bar.disable:
            notice = _CompilerNotice(self._bar)
            event.register("numba:compile", notice)
            weakref.finalize(self, event.unregister, "numba:compile", notice)

    @contextmanager
    def part(self, share: float, subject: str = "") -> Iterator[None]:
        """Work that is this share of what is left. The outermost `subject` heads the bar meanwhile."""
        outer = self._span, self._subject
        end = self.done + share * (self._span[1] - self.done)
        self._span, self._subject = (self.done, end), self._subject or subject
        try:
            self.show()
            yield
            self.done = max(self.done, end)
        finally:
            self._span, self._subject = outer

    def show(self, activity: str = "", done: float = 0.0) -> None:
        """`done` is a fraction of the innermost part."""
        start, end = self._span
        self.done = max(self.done, start + min(done, 1) * (end - start))
        task = ": ".join(filter(None, (self._subject, activity)))
        if task:
            self._bar.set_description_str(task[0].upper() + task[1:], refresh=False)
        self._bar.update(self.done - self._bar.n)

    def report(self, bits: float) -> None:
        """The best figure so far."""
        self._bar.set_postfix_str(f"{bits:.4f} bit", refresh=False)

    def close(self) -> None:
        self._bar.close()
