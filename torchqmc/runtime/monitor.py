"""How library code tells the outside world what it is doing."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class Monitor:
    """Receives progress from a calculation. This one ignores it; `torchqmc.report` has one that shows it."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Bracket a part of the work. Stages may nest."""
        yield

    def report(
        self, scalars: Mapping[str, float], *, step: int | None = None, done: float | None = None, status: str = ""
    ) -> None:
        """Curves of the current stage at `step` (by default the next), and the fraction of it that is done."""
