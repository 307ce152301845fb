"""Signal handlers that stop a campaign gracefully."""

import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

DRAIN_SIGNAL = signal.SIGUSR1
_HANDLED_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, DRAIN_SIGNAL)
# A launcher forwards the SIGINT that the terminal has already sent, so it can arrive twice.
_DEBOUNCE_SECONDS = 0.5


class Interrupted(BaseException):
    """Raised by a signal inside work that can be repeated, such as a fit."""


class Signals:
    """A context that defers signals, so that finished results reach the journal first."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._received_at = 0.0
        self._is_interruptible = False
        self._is_writing = False
        self._previous: dict[signal.Signals, Any] = {}

    @property
    def must_abort(self) -> bool:
        return self.received not in (None, DRAIN_SIGNAL)

    def __enter__(self) -> Signals:
        if threading.current_thread() is threading.main_thread():
            for number in _HANDLED_SIGNALS:
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                    self._previous[number] = signal.signal(number, self._handle)
            _active_handlers.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.restore(_HANDLED_SIGNALS)
        if self in _active_handlers:
            _active_handlers.remove(self)

    def restore(self, numbers: Iterable[signal.Signals]) -> None:
        """Restore the previous handlers of the signals `numbers`."""
        for number in self._previous.keys() & numbers:
            handler = self._previous[number]
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a signal raise Interrupted inside the block, whose work can be repeated."""
        self._is_interruptible = True
        try:
            if self.received is not None:
                raise Interrupted
            yield
        except Exception as error:
            if self.received is None:
                raise
            # An extension module that is interrupted while loading raises another exception.
            raise Interrupted from error
        finally:
            self._is_interruptible = False

    @contextmanager
    def uninterruptible(self) -> Iterator[None]:
        """Defer even a second SIGINT until the block ends."""
        self._is_writing = True
        try:
            yield
        finally:
            self._is_writing = False

    def propagate(self) -> None:
        """Exit as the deferred signal would have. Call it once everything is saved."""
        if self.received == signal.SIGINT:
            raise KeyboardInterrupt
        if self.received is not None and self.must_abort:
            raise SystemExit(128 + self.received)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if not self.must_abort:
            self.received, self._received_at = signal.Signals(number), time.monotonic()
        elapsed = time.monotonic() - self._received_at
        is_repeated = number == signal.SIGINT and elapsed > _DEBOUNCE_SECONDS
        if self._is_interruptible or (is_repeated and not self._is_writing):
            self._is_interruptible = False
            raise Interrupted


# A process pool in the user's function ends its children with SIGTERM, so they must not inherit
# these handlers. They keep the SIGINT handler, which lets the run in flight finish.
_NOT_INHERITED = (signal.SIGTERM, signal.SIGHUP, DRAIN_SIGNAL)
_active_handlers: list[Signals] = []
_fork_state = threading.local()


def _before_fork() -> None:
    # Blocked, because a signal that reaches a child before its handler is restored would be lost.
    numbers = _NOT_INHERITED if _active_handlers else ()
    _fork_state.mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _fork_state.mask)


def _after_fork_in_child() -> None:
    while _active_handlers:
        _active_handlers.pop().restore(_NOT_INHERITED)
    _after_fork()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
)
