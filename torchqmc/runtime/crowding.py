"""Keeping several threads from being slower than one while other processes take cores.

GNU OpenMP's threads spin for milliseconds at each barrier. If the one that they wait for has lost its core, they keep
it from getting another, and every small operation takes a time slice. The library reads its settings only on loading,
but its manual says that it hardly spins while it has more threads than there are cores. So a team of sleeping threads
turns spinning off for as long as it lives. The working threads stay as many, and no result changes.
"""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

POLL_SECONDS, TEAM_SECONDS = 0.1, 5.0
CROWDED = 0.2
"""The share of the time for which a thread must have waited for a core."""

LARGEST_TEAM = 64


@contextmanager
def yielding_when_crowded(threads: int) -> Iterator[None]:
    """Within the block, OpenMP's threads sleep while they wait, whenever cores are short."""
    if threads == 1 or sys.platform != "linux":
        yield
        return
    over = threading.Event()
    watcher = threading.Thread(target=_watch, args=[over], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


def _watch(over: threading.Event) -> None:
    while True:
        before = _seconds_queued()
        if over.wait(POLL_SECONDS):
            return
        if not before or _seconds_queued() - before > CROWDED * POLL_SECONDS:  # some kernels keep no record
            leader = threading.Thread(target=_lead_sleeping_teams, args=[over], daemon=True)
            leader.start()
            leader.join()


def _seconds_queued() -> float:
    """How long this process's threads have been ready to run without a core."""
    nanoseconds = 0
    with suppress(OSError):
        for task in Path("/proc/self/task").iterdir():
            with suppress(OSError, IndexError):  # it has just ended
                nanoseconds += int((task / "schedstat").read_bytes().split()[1])
    return nanoseconds / 1e9


def _lead_sleeping_teams(over: threading.Event) -> None:
    """One in each copy of the library, since torch and PySCF bring their own. A team ends with its leader."""
    size = min(LARGEST_TEAM, (os.cpu_count() or 1) + 1)
    with suppress(OSError, AttributeError):
        for path in set(re.findall(rb"/.*/libgomp[^/\n]*", Path("/proc/self/maps").read_bytes())):
            library = ctypes.CDLL(os.fsdecode(path))
            library.GOMP_parallel(library.omp_get_thread_num, None, size, 0)
    over.wait(TEAM_SECONDS)
