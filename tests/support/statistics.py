"""Comparisons that allow for error bars."""


def assert_agrees(estimate, reference, largest_error, margin=0.0):
    assert estimate.error < largest_error
    assert estimate.agrees_with(reference, margin=margin), f"{estimate} against {reference}"
