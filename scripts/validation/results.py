"""What the checks measured, as one JSON file for each in results/. Only `scripts/validate --write` writes them."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from validation.rows import Figure, Margin, Row

RESULTS = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Result:
    """The `rows` of a check, and the wall-clock `seconds` that it took on so many `threads`."""

    rows: list[Row]
    seconds: float
    threads: int


def _without_blanks(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in pairs if value not in (None, "")}


def save(name: str, result: Result) -> None:
    """One row to a line, so that a diff shows which rows have changed."""
    rows = ",\n".join(json.dumps(asdict(row, dict_factory=_without_blanks)) for row in result.rows)
    RESULTS.mkdir(exist_ok=True)
    text = f'{{"seconds": {result.seconds:.1f}, "threads": {result.threads}, "rows": [\n{rows}\n]}}\n'
    (RESULTS / f"{name}.json").write_text(text)


def _row(entry: dict[str, Any]) -> Row:
    kinds = {"ours": Figure, "reference": Figure, "margin": Margin}
    return Row(**{key: kinds[key](**value) if isinstance(value, dict) else value for key, value in entry.items()})


def load() -> dict[str, Result]:
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))}
    return {name: Result(**own | {"rows": list(map(_row, own["rows"]))}) for name, own in records.items()}
