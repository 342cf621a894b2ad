"""Where the time of a run goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

STAGES = "orbitals", "compile", "optimize", "equilibrate", "sample"


class Stopwatch:
    """Wall time by stage. A stage within another counts for the outer one, but compiling always counts for itself."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys([*STAGES, "other"], 0.0)
        self._stage, self._since = "other", time.monotonic()

    @property
    def seconds(self) -> dict[str, float]:
        self._switch(self._stage)
        return dict(self._seconds)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        outer = self._stage
        self._switch(stage if outer == "other" or stage == "compile" else outer)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, stage: str) -> None:
        now = time.monotonic()
        self._seconds[self._stage] += now - self._since
        self._stage, self._since = stage, now
