"""Ctrl-C and SIGTERM as exceptions that always arrive. The command line uses this before it imports torch."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_REPEAT_AFTER = 0.5  # seconds


class _CtrlC(KeyboardInterrupt):
    """Once a plain KeyboardInterrupt has passed through `exec`, Python ignores the program's exit status."""


class _Handler:
    """Raises the first signal's exception, again and again until the block has ended.

    Once is not enough: Python drops an exception that is raised in a finaliser or in a callback from C.
    """

    def __init__(self, earlier: dict[int, Any]) -> None:
        self.earlier, self.number, self.active = earlier, 0, True
        self.ended, self.outer = threading.Event(), sys.exception()
        self.repeater = threading.Thread(target=self._repeat, daemon=True)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number = number
            if self.active:
                self.repeater.start()
            if number == signal.SIGTERM and callable(own := self.earlier[number]):
                own(number, frame)
        if self.active and not self._is_stopping():
            raise _CtrlC if self.number == signal.SIGINT else SystemExit(143)

    def _repeat(self) -> None:
        while not self.ended.wait(_REPEAT_AFTER):
            _thread.interrupt_main(signal.Signals(self.number))

    def _is_stopping(self) -> bool:
        """Whether the block is cleaning up after such an exception, which a second one would cut short."""
        error = sys.exception()
        while error is not None and error is not self.outer:
            if isinstance(error, KeyboardInterrupt | SystemExit):
                return True
            error = error.__context__
        return False


@contextmanager
def stoppable() -> Iterator[None]:
    """After Ctrl-C the block ends with KeyboardInterrupt, and after SIGTERM with SystemExit(143).

    That holds even if a library turns the exception into another. A program's own handler of SIGTERM is
    called first. Its own handler of Ctrl-C stays in charge, and an ignored signal stays ignored.
    """
    earlier: dict[int, Any] = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    nested = any(isinstance(handler, _Handler) for handler in earlier.values())
    if nested or threading.current_thread() is not threading.main_thread():
        yield
        return
    if earlier[signal.SIGINT] is not signal.default_int_handler:
        del earlier[signal.SIGINT]
    if earlier[signal.SIGTERM] in (signal.SIG_IGN, None):
        del earlier[signal.SIGTERM]
    handler, hook = _Handler(earlier), sys.unraisablehook
    try:
        # What finalisers raise after a signal is of no interest: their objects may be half built.
        sys.unraisablehook = lambda dropped: handler.number or hook(dropped)
        for number in earlier:
            signal.signal(number, handler)
        yield
    except (Exception, _CtrlC):
        if not handler.number:
            raise
    finally:
        handler.active = False
        handler.ended.set()
        if handler.repeater.is_alive():
            handler.repeater.join()
        for number, before in earlier.items():
            signal.signal(number, before)
        sys.unraisablehook = hook
    if handler.number:
        raise KeyboardInterrupt if handler.number == signal.SIGINT else SystemExit(143)
