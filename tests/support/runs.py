"""Runs of the command, and what they leave."""

import json
import subprocess
import sys
import time
from pathlib import Path

from omegaconf import OmegaConf

from torchqmc.cli.schema import Configuration

ROOT = Path(__file__).parents[2]
QUICK = ["optimize.walkers=200", "optimize.samples=2000", "optimize.rounds=2", "seed=1"]


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def configuration_keys(node=None, prefix=""):
    for name, value in (node or OmegaConf.to_container(OmegaConf.structured(Configuration))).items():
        yield from configuration_keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]


def started(folder, *arguments):
    """A process that has measured two blocks by now, as its curves show."""
    command, earlier = [sys.executable, "-m", "torchqmc", *arguments], set(folder.glob("out/events*"))
    run = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
    assert any("dmc equilibration" in line for line in run.stderr)
    while sum(path.read_bytes().count(b"dmc/error") for path in set(folder.glob("out/events*")) - earlier) < 2:
        assert run.poll() is None
        time.sleep(0.1)
    return run
