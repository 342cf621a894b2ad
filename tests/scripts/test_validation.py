"""The rule that judges a row, and that the pages show what the records hold."""
# ruff: noqa: RUF001

import math
import re
import shutil

import pytest
from sections import DOCS
from validation import __main__ as script
from validation import page, papers, results
from validation.check import CHECKS
from validation.rows import Cause, Figure, Margin, Verdict, agreement, at_most, between, beyond, equal, reported
from validation.topics import NAMES, QUICK

from torchqmc import Estimate

RECORDS = results.load()
STEP = Margin(Cause.TIME_STEP, 0.001, "exact_dmc")


def compared(mean, error=3e-4, reference="-1.0000(4)", reliable=True, **options):
    """By default the combined error bar is 0.0005."""
    return agreement("E", Estimate(mean, error, reliable=reliable), reference, "them", largest_error=1e-3, **options)


@pytest.mark.parametrize(
    ("row", "distance", "met"),
    [
        (compared(-0.9982), "+3.6σ", "yes"),
        (compared(-1.0021), "-4.2σ", "**no**"),
        (compared(-0.99799), "+4.02σ", "**no**"),
        (compared(-0.9982, margin=STEP), "+3.6σ", "yes"),
        (compared(-0.9971, margin=STEP), "+5.8σ", "within the time step's 0.001"),
        (compared(-0.9969, margin=STEP), "+6.2σ", "**no**"),
        (compared(-1.0, error=2e-3, margin=STEP), "+0.0σ", "**no**: error bar above 0.001"),
        (compared(-1.0, reliable=False), "+0.0σ", "**no**: error bar without a plateau"),
        (compared(math.nan, margin=STEP), "+nanσ", "**no**"),
        (compared(-1.004, error=1e-4, reference="-1.00"), "-1.4σ", "yes"),
        (compared(-1.004, error=1e-4, reference=-1), "-40.0σ", "**no**"),
        (compared(-1.00009, error=0, reference="-1.0000"), "-9.0e-05", "yes"),
        (compared(-1.00011, error=0, reference="-1.0000"), "-1.1e-04", "**no**"),
        (reported("E", Estimate(2, 0.1), 1), "+10.0σ", "reported"),
        (reported("E", Estimate(2, 0.1)), "–", "reported"),
        (beyond("gain", Estimate(0.5, 0.1), 0, "target"), "+5.0σ", "yes"),
        (beyond("gain", Estimate(0.2, 0.1), 0, "target"), "+2.0σ", "**no**"),
        (beyond("gain", Estimate(0.5, 0.1), 0, "target", -4), "+5.0σ", "**no**"),
        (at_most("files", 0, 0), "–", "yes"),
        (at_most("seconds", "no error", 10), "–", "**no**"),
        (between("ratio", 0.4, 0.5, 2), "–", "**no**"),
        (equal("result", "different", "identical"), "–", "**no**"),
    ],
)
def test_distances_and_verdicts(row, distance, met):
    assert page.cells(row)[-2:] == [distance, met]
    assert (row.verdict is Verdict.MISSED) == met.startswith("**no**")


@pytest.mark.parametrize("text", ["-19.9362(5)", "0.30(2)", "-37.468540", "1.04(12)"])
def test_a_reference_keeps_its_digits(text):
    assert str(Figure.quoted(text)) == text


def test_a_margin_needs_a_known_cause_and_evidence():
    with pytest.raises(TypeError, match="cause"):
        compared(-1.0, margin=0.001)
    with pytest.raises(ValueError, match="Cause"):
        Margin("bad luck", 0.001, "exact_dmc")
    with pytest.raises(ValueError, match="shows its cause"):
        Margin(Cause.NODES, 0.001, "")


def test_every_recorded_margin_is_needed_and_has_its_evidence():
    rows = [row for result in RECORDS.values() for row in result.rows if row.margin]
    assert {row.margin for row in rows} == {row.margin for row in rows if row.verdict is Verdict.MARGIN}
    assert {row.margin.evidence for row in rows} <= set(RECORDS)


def test_every_check_has_a_topic_and_a_record():
    assert set(QUICK) <= set(NAMES) == set(CHECKS) == set(RECORDS)


def test_the_pages_are_what_the_records_render_to():
    assert (DOCS / "validation.md").read_text() == page.render(RECORDS), "run scripts/validate --render"
    for author, table in papers.tables().items():
        assert f"## {author}\n\n{table}\n" in (DOCS / "papers.md").read_text()


def test_links_within_the_page_lead_to_one_heading():
    text = page.render(RECORDS)
    anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"\n#+ (.*)", text)]
    assert len(set(anchors)) == len(anchors)
    assert {name.replace("_", "-") for name in NAMES} | set(re.findall(r"\]\(#(.*?)\)", text)) <= set(anchors)


def test_the_summary_lists_the_rows_that_need_attention():
    far, near = (reported(name, Estimate(mean, 0.1), 0) for name, mean in (("far", 0.5), ("near", 0.1)))
    rows = [compared(-1.0), compared(-0.9982), compared(-0.9971, margin=STEP), compared(-1.0021), far, near]
    counts, *lists = page.summary({"lda": results.Result(rows, 1, 1)}).split("\n\n**")
    assert "| All | 2 | 1 | 1 | 1 | 2 |" in counts
    assert [re.findall(r"([-+][\d.]+)σ", own) for own in lists] == [["-4.2"], ["+5.8"], ["+3.6"], ["+5.0"]]


@pytest.mark.parametrize(
    ("rows", "status"),
    [
        ([compared(-1.0), reported("E", 1.5)], 0),
        ([compared(-0.9971, margin=STEP)], 0),
        ([compared(-0.9971)], 1),
        ([], 0),
    ],
)
def test_the_script_records_rows_and_exits_by_their_verdicts(rows, status, tmp_path, monkeypatch):
    shutil.copy(DOCS / "papers.md", tmp_path)
    for target in ("sections.DOCS", "validation.page.DOCS", "validation.results.RESULTS"):
        monkeypatch.setattr(target, tmp_path)
    monkeypatch.setitem(CHECKS, "lda", lambda: iter(rows))
    monkeypatch.setattr("sys.argv", ["validate", "--write", "lda"])
    assert script.main() == status
    assert [result.rows for result in results.load().values()] == ([rows] if rows else [])
    assert (tmp_path / "validation.md").read_text() == page.render(results.load())
