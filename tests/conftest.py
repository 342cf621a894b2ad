"""Fixtures. Shared functions and constants are in `support`."""

import subprocess
import sys

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

pytest.register_assert_rewrite("support")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def process(tmp_path):
    """Runs the command as a user does, in an empty folder."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "torchqmc", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600, **options)

    return run


RENDERED = set()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in this process, which saves importing torch. Each kind of picture is rendered only once."""
    from torchqmc.cli.command import main

    def save(figure, path, render=Figure.savefig, **options):
        path.touch() if path.name in RENDERED else render(figure, path, **options)
        RENDERED.add(path.name)

    monkeypatch.setattr(Figure, "savefig", save)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchqmc", *map(str, arguments)])
        main()

    return run
