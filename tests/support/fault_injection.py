"""Faults that a driver process injects into itself, at an exact moment."""

import os
import resource
import signal
import socket
import time
from itertools import count


def signal_mid_write(*signums):
    """Raise `signums` when half of the twentieth evaluation's line is on disk."""
    original, lines = os.pwrite, count(1)

    def pwrite(descriptor, data, offset):
        if b'{"kind":"evaluations"' not in bytes(data) or next(lines) != 20:
            return original(descriptor, data, offset)
        written = original(descriptor, data[: len(data) // 2], offset)
        for position, signum in enumerate(signums):
            time.sleep(0.6 * position)
            signal.raise_signal(signum)
        return written

    os.pwrite = pwrite


def signal_mid_fit(signum):
    """Raise `signum` when the second round has fitted the model, but not yet journalled it."""
    from redouble import FastMTGP

    original, fits = FastMTGP.fit, count(1)

    def fit(self, **options):
        report = original(self, **options)
        if next(fits) == 2:  # each round fits the paper's model once
            signal.raise_signal(signum)
        return report

    FastMTGP.fit = fit


def limit_journal_growth():
    """From the twentieth evaluation on, the kernel lets no file grow beyond the journal."""
    original, lines = os.pwrite, count(1)

    def pwrite(descriptor, data, offset):
        if b'{"kind":"evaluations"' in bytes(data) and next(lines) == 20:
            resource.setrlimit(resource.RLIMIT_FSIZE, (offset + 50, resource.RLIM_INFINITY))
        return original(descriptor, data, offset)

    os.pwrite = pwrite


def patch_hostname():
    socket.gethostname = lambda: "other-node"
