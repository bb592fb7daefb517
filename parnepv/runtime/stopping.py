"""Signals as requests to stop. A handler only takes note; the ranks agree at their next poll."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_received: list[int] = []


def _note(number: int, frame: object) -> None:
    if number == signal.SIGINT and number in _received:  # a second Ctrl-C does not wait
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


def listen() -> None:
    """Take the signals over for the rest of this process."""
    for number in SIGNALS:
        signal.signal(number, _note)


@contextmanager
def listening(enabled: bool) -> Iterator[Callable[[], bool]]:
    """Take them over for a while, and lend a function that tells whether one has come."""
    if not enabled or threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    previous = [signal.getsignal(number) for number in SIGNALS]
    listen()
    try:
        yield lambda: bool(_received)
    finally:
        for number, handler in zip(SIGNALS, previous, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if _note not in previous:
            _received.clear()
