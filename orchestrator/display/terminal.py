"""Messages on stderr, including status lines during long operations that print nothing."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from rich.console import Console

from redouble.orchestrator.display.text import format_duration

STATUS_DELAY_SECONDS = 4.0  # without output, before an activity's first status line
_MIN_ACTIVITY_SECONDS = 0.5  # a shorter activity is never reported
_STATUS_INTERVAL_SECONDS = 30.0  # between further status lines of one activity


class _Console(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True  # Rich would exit, but a closed pipe must not end a campaign


@dataclass
class Activity:
    text: str  # empty while something else shows the progress
    start_time: float = field(default_factory=time.monotonic)
    is_reported: bool = False


class Terminal:
    def __init__(self, *, enabled: bool = True) -> None:
        # Without markup, brackets in a user's names stay text.
        self.console = _Console(
            stderr=True, quiet=not enabled, markup=False, highlight=False, emoji=False
        )
        self._activities: list[Activity] = []
        self._last_print_time = 0.0

    def print_message(self, text: str, style: str | None = None) -> None:
        self._last_print_time = time.monotonic()
        with suppress(OSError):  # the log may be on the disk that has just filled
            self.console.print(text, style=style, soft_wrap=True)

    @contextmanager
    def show_activity(self, text: str) -> Iterator[Activity]:
        """Print `text` after a period without output. Of nested blocks, only the innermost does."""
        needs_thread, finished = not self._activities and not self.console.quiet, threading.Event()
        thread = threading.Thread(target=self._print_status_lines, args=[finished], daemon=True)
        self._activities.append(activity := Activity(text))
        try:
            if needs_thread:
                self._last_print_time = activity.start_time
                thread.start()
            yield activity
        finally:
            self._activities.pop()
            finished.set()

    def _print_status_lines(self, finished: threading.Event) -> None:
        while not finished.wait(STATUS_DELAY_SECONDS / 20):
            now = time.monotonic()
            for activity in self._activities[-1:]:
                delay = _STATUS_INTERVAL_SECONDS if activity.is_reported else STATUS_DELAY_SECONDS
                elapsed, idle_seconds = now - activity.start_time, now - self._last_print_time
                if activity.text and idle_seconds > delay and elapsed > _MIN_ACTIVITY_SECONDS:
                    suffix = f" ({format_duration(elapsed)} so far)" * activity.is_reported
                    self.print_message(f"  {activity.text}{suffix} ...", "dim")
                    activity.is_reported = True
