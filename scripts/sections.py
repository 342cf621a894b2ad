"""Tables of measured figures: choosing them on the command line, timing them, and their sections in the manual."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

DOCS = Path(__file__).parent.parent / "docs"
ACRONYMS = {"dmc", "lda", "qmcpack"}

T = TypeVar("T")


def parse_names(parser: argparse.ArgumentParser, kind: str, known: Collection[str]) -> argparse.Namespace:
    """The command line's arguments, with the `names` of any of the `known` tables."""
    parser.add_argument("names", nargs="*", metavar=kind, help="by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown {kind}: {', '.join(sorted(unknown))}")
    return arguments


def measure(name: str, table: Callable[[], Iterable[T]], cells: Callable[[T], Iterable[str]]) -> tuple[list[T], float]:
    """The rows of `table`, which are printed as they come, and the seconds that they took."""
    start, rows = time.monotonic(), []
    for row in table():
        rows.append(row)
        print(f"  {name}: {' | '.join(cells(row))}", file=sys.stderr, flush=True)
    return rows, time.monotonic() - start


def minutes(seconds: float) -> str:
    return f"{seconds / 60:.1f} min"


def description(documented: object) -> str:
    """The docstring, on one line."""
    return " ".join((documented.__doc__ or "").split())


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows))


def title_of(name: str) -> str:
    """A heading whose anchor is `name` with hyphens."""
    title = " ".join(word.upper() if word in ACRONYMS else word for word in name.split("_"))
    return title[0].upper() + title[1:]


def write_section(page: str, title: str, body: str) -> None:
    """Replace the section `title` of a page in docs/, or add it at the end."""
    path, section = DOCS / page, f"## {title}\n\n{body}\n\n"
    pattern = re.compile(rf"^## {re.escape(title)}\n.*?(?=^## |\Z)", re.DOTALL | re.MULTILINE)
    text, count = pattern.subn(lambda _: section, path.read_text().rstrip() + "\n\n")
    path.write_text((text if count else text + section).rstrip() + "\n")
