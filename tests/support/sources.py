"""The package's source, for tests of its structure."""

import ast
from functools import cache

from support.runs import ROOT


@cache
def syntax_trees():
    """Of each module, by its dotted name below `torchqmc`."""
    package = ROOT / "torchqmc"
    return {
        ".".join(path.relative_to(package).with_suffix("").parts): ast.parse(path.read_text())
        for path in sorted(package.rglob("*.py"))
    }


def names_in(node):
    """Every identifier in an expression, the parts of dotted names too."""
    return {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)} - {None}
