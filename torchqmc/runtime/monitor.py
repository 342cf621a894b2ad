"""How a calculation reports its progress."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class Monitor:
    """Receives the progress of a calculation, and by default ignores it.

    Override `stage`, `report` or both, and pass an instance as `monitor`. The names of stages and scalars are meant for
    display, and may change.

    Example:
        >>> import torchqmc
        >>> class History(torchqmc.Monitor):
        ...     def __init__(self):
        ...         self.reports = []
        ...
        ...     def report(self, scalars, *, step=None, done=None, status=""):
        ...         self.reports.append(dict(scalars))
        >>> history = History()
        >>> result = torchqmc.scf(torchqmc.Molecule("He"), monitor=history)
        >>> len(history.reports) > 1
        True
    """

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A context manager that is entered for one part of the work. Stages may nest.

        Args:
            name: The name of that part, such as "scf" or "dmc equilibration".
        """
        yield

    def report(
        self, scalars: Mapping[str, float], *, step: int | None = None, done: float | None = None, status: str = ""
    ) -> None:
        """Receives the latest values of the current stage.

        Args:
            scalars: The values by name, such as the energy.
            step: Their position along the stage's curves. None means the next position.
            done: The fraction of the stage that is done, or None if that is not known.
            status: A short text to display.
        """
