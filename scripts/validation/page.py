"""docs/validation.md, from the recorded results and the docstrings of the checks."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from string import Template

from sections import DOCS, description, markdown_table, minutes, title_of

from validation.check import CHECKS
from validation.results import Result, load
from validation.rows import ERROR_BARS, NOTABLE, Row, Rule, Verdict
from validation.topics import NAMES, QUICK, TOPICS

HEADER = "Quantity", "Ours", "Reference", "Source", "Distance", "Met"
DASH = "\N{EN DASH}"
SIGMA = "\N{GREEK SMALL LETTER SIGMA}"


def link(name: str, page: str = "") -> str:
    return f"[{title_of(name)}]({page}#{name.replace('_', '-')})"


def _reference(row: Row) -> str:
    if row.rule is Rule.BEYOND:
        return f"{'above' if row.error_bars > 0 else 'below'} {row.reference} by {abs(row.error_bars):g}{SIGMA}"
    if row.rule is not Rule.LIMITS:
        return str(row.reference)
    if row.low is None:
        return f"at most {row.high:g}"
    return f"at least {row.low:g}" if row.high is None else f"{row.low:g} to {row.high:g}"


def _distance(row: Row) -> str:
    if row.distance is not None:
        text = f"{row.distance:+.1f}"
        # A distance just beside a threshold must not read as the threshold itself.
        return (f"{row.distance:+.2f}" if abs(float(text)) in (NOTABLE, ERROR_BARS) else text) + SIGMA
    return DASH if row.difference is None else f"{row.difference:+.1e}"


def _verdict(row: Row) -> str:
    if row.too_noisy:
        large = row.ours.reliable
        return f"**no**: error bar {f'above {row.largest_error or 0:g}' if large else 'without a plateau'}"
    words = {Verdict.MET: "yes", Verdict.MARGIN: str(row.margin), Verdict.MISSED: "**no**"}
    return words.get(row.verdict, "reported")


def cells(row: Row) -> list[str]:
    return [row.quantity, str(row.ours), _reference(row), row.source, _distance(row), _verdict(row)]


def section(name: str, result: Result | None) -> str:
    about = f"### {title_of(name)}\n\n{description(CHECKS[name])}\n\n`scripts/validate {name}`"
    if result is None:
        return f"{about} has no recorded result."
    cost = f"{minutes(result.seconds)} on {result.threads} thread{'s' * (result.threads > 1)}"
    return f"{about} takes {cost}.\n\n{markdown_table(HEADER, [cells(row) for row in result.rows])}"


def _error_bars(row: Row) -> float:
    """How far a row lies from its reference, unless it is required to lie far from it."""
    return 0.0 if row.rule is Rule.BEYOND else abs(row.distance or 0)


def _notable(row: Row) -> bool:
    return NOTABLE < _error_bars(row) <= ERROR_BARS


def _counts(title: str, rows: list[Row]) -> list[str]:
    counts = Counter(row.verdict for row in rows)
    notable = sum(_notable(row) and row.verdict is Verdict.MET for row in rows)
    met, *others = (str(counts[verdict]) for verdict in Verdict)
    return [title, met, str(notable), *others]


def summary(results: dict[str, Result]) -> str:
    def rows_of(names: Iterable[str]) -> list[Row]:
        return [row for name in names if name in results for row in results[name].rows]

    def listing(title: str, chosen: Callable[[Row], bool]) -> str:
        lines = []
        for name in NAMES:
            for row in filter(chosen, rows_of([name])):
                evidence = f"; see {link(row.margin.evidence)}" if row.verdict is Verdict.MARGIN else ""
                lines.append([link(name), *cells(row)[:-1], _verdict(row) + evidence])
        return f"**{title}**\n\n{markdown_table(('Check', *HEADER), lines) if lines else 'There are none.'}"

    anchors = {topic.title: topic.title.lower().replace(",", "").replace(" ", "-") for topic in TOPICS}
    counts = [_counts(f"[{topic.title}](#{anchors[topic.title]})", rows_of(topic.checks)) for topic in TOPICS]
    header = "Topic", "Met", f"Of these, 3{SIGMA} to 4{SIGMA} off", "Met only with a margin", "Missed", "Reported"
    parts = (
        markdown_table(header, [*counts, _counts("All", rows_of(NAMES))]),
        "The text of each check says what is known about the rows that are listed here.",
        listing("Missed rows", lambda row: row.verdict is Verdict.MISSED),
        listing("Rows that are met only with a margin", lambda row: row.verdict is Verdict.MARGIN),
        listing("Rows between three and four error bars from their reference", _notable),
        listing(
            "Reported rows more than four error bars from their reference",
            lambda row: row.verdict is Verdict.REPORTED and _error_bars(row) > ERROR_BARS,
        ),
    )
    return "\n\n".join(parts)


def render(results: dict[str, Result]) -> str:
    def seconds(names: Iterable[str]) -> float:
        return sum(results[name].seconds for name in names if name in results)

    topics = []
    for topic in TOPICS:
        topics += [f"## {topic.title}", description(topic.module)]
        topics += [section(name, results.get(name)) for name in topic.checks]
    return Template(Path(__file__).with_suffix(".md").read_text()).substitute(
        checks=len(NAMES),
        hours=f"{seconds(NAMES) / 3600:.1f}",
        quick_minutes=f"{seconds(QUICK) / 60:.0f}",
        summary=summary(results),
        topics="\n\n".join(topics),
    )


def write_page() -> None:
    (DOCS / "validation.md").write_text(render(load()))
