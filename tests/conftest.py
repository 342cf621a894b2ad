"""Shared systems and wave functions, each made once."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from omegaconf import OmegaConf

import torchqmc
from torchqmc.cli.schema import Configuration

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

QUICK = ["optimize.walkers=200", "optimize.samples=2000", "optimize.rounds=2", "seed=1", "compile=false"]

SYSTEMS = {
    "h": lambda: torchqmc.Molecule("H"),
    "h2plus": lambda: torchqmc.Molecule("H 0 0 0; H 0 0 2", charge=1),
    "h2": lambda: torchqmc.Molecule("H 0 0 0; H 0 0 1.4"),
    "he": lambda: torchqmc.Molecule("He"),
    "he_triplet": lambda: torchqmc.Molecule("He", spin=2),
    "hooke": torchqmc.Hooke,
    "box": torchqmc.Box,
    "gas": lambda: torchqmc.ElectronGas(5, 14),
    "polarized_gas": lambda: torchqmc.ElectronGas(2, 19, polarized=True),
    "li": lambda: torchqmc.Molecule("Li 1 -2 0.5"),
    "c": lambda: torchqmc.Molecule("C"),
    "lih": lambda: torchqmc.Molecule("Li 0.3 0.1 -0.2; H 1.3 2.1 1.8"),
    "li2": lambda: torchqmc.Molecule("Li 0 0 0; Li 0 0 5.051"),
    "oh": lambda: torchqmc.Molecule("O 0 0 0; H 1 1 1"),
}


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def configuration_keys(node=None, prefix=""):
    for name, value in (node or OmegaConf.to_container(OmegaConf.structured(Configuration))).items():
        yield from configuration_keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]


@cache
def mean_field(name, xc="lda"):
    return torchqmc.scf(SYSTEMS[name](), xc=xc)


GAUSSIAN = {
    "water": lambda: torchqmc.scf(torchqmc.Molecule("O 0 0 0; H 0 1.4 1.1; H 0 -1.4 1.1"), basis="vdz"),
    "ch_mixed": lambda: torchqmc.scf(
        torchqmc.Molecule("C 0 0 0; H 1 1 1", ecp={"C": "bfd"}), basis="vdz", method="uhf"
    ),
    "b_cas": lambda: torchqmc.scf(torchqmc.Molecule("B"), basis="6-31g", method="casscf"),
    "b_ecp": lambda: torchqmc.scf(torchqmc.Molecule("B", ecp="ccecp"), basis="vdz"),
    "be_ecp_cas": lambda: torchqmc.scf(torchqmc.Molecule("Be", ecp="bfd"), basis="vdz", method="casscf"),
}


@cache
def gaussian_state(name):
    return GAUSSIAN[name]()


def trial(name, jastrow="pade", **options):
    """A fresh, unoptimised wave function."""
    orbitals = gaussian_state(name) if name in GAUSSIAN else mean_field(name)
    return torchqmc.trial_wavefunction(orbitals.system, orbitals=orbitals, jastrow=jastrow, optimize=False, **options)


def shaken(psi, size=0.05):
    """`psi` with every parameter moved, so that no term is left at zero."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in psi.parameters():
            parameter += size * torch.randn(parameter.shape, dtype=torch.float64, generator=generator)
    return psi


class Hydrogenic(torch.nn.Module):
    """A user's exp(-rate sum r). For helium its energy is rate^2 - 27 rate / 8."""

    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64))

    def forward(self, positions):
        log = -self.rate * positions.norm(dim=-1).sum(-1)
        return torch.ones_like(log), log


def random_positions(system, walkers=8, seed=0):
    """`[walkers, electrons, dimension]`."""
    return system.initial_positions(walkers, torch.Generator().manual_seed(seed)).permute(2, 1, 0).contiguous()


def assert_agrees(estimate, reference, largest_error, margin=0.0):
    assert estimate.error < largest_error
    assert estimate.agrees_with(reference, margin=margin), f"{estimate} against {reference}"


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
