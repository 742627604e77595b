"""Ctrl-C during a call to SCS.

SCS replaces the handler of SIGINT while it works. It then either reports a failed solve or, in its set-up and
its last iterations, forgets the signal.
"""

import contextlib
import io
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import torch

T = TypeVar("T")


def interruptible(solve: Callable[[], T]) -> T:
    """What `solve` gives, or KeyboardInterrupt after Ctrl-C. SCS's own prints are dropped."""
    can_listen = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            return _while_listening(solve) if can_listen else solve()
        except Exception as error:
            if "interrupted" in f"{error} {printed.getvalue()}".lower():  # cvxpy's error omits the status
                raise KeyboardInterrupt from None
            raise


def _while_listening(solve: Callable[[], T]) -> T:
    """Solve in another thread. Linux offers a signal to the main one, where `sigwait` overrides handlers."""
    main, with_gradient = threading.get_ident(), torch.is_grad_enabled()
    awaited = {signal.SIGINT, signal.SIGURG}  # the second, which is ignored by default, says "solved"

    def work() -> T:
        try:
            with torch.set_grad_enabled(with_gradient):
                return solve()
        finally:
            signal.pthread_kill(main, signal.SIGURG)

    mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    with ThreadPoolExecutor(1) as pool:
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
            solving = pool.submit(work)
            interrupted = signal.sigwait(awaited) == signal.SIGINT
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if interrupted:
            signal.raise_signal(signal.SIGINT)  # for SCS, so that it gives up
            wait([solving])
            raise KeyboardInterrupt
    return solving.result()
