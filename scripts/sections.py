"""Tables of measured figures, and their sections in the manual."""

import re
from collections.abc import Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows))


def write_section(page: str, title: str, body: str) -> None:
    """Replace the section `title` of a page in docs/, or add it at the end."""
    path, section = DOCS / page, f"## {title}\n\n{body}\n\n"
    pattern = re.compile(rf"^## {re.escape(title)}\n.*?(?=^## |\Z)", re.DOTALL | re.MULTILINE)
    text = path.read_text().rstrip() + "\n\n"
    text = pattern.sub(lambda _: section, text) if pattern.search(text) else text + section
    path.write_text(text.rstrip() + "\n")
