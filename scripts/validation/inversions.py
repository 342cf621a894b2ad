"""Kohn-Sham inversion, and DMC on its orbitals."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchqmc
from torchqmc import Estimate
from torchqmc.inversion.target import EXACT_RESOLUTION
from validation.check import (
    PICTURES,
    Row,
    agreement,
    at_most,
    check,
    command,
    default_wavefunction,
    stored_wavefunction,
)
from validation.hooke import hooke_density, hooke_ks_potential
from validation.systems import system


@check
def exact_inversion() -> Iterator[Row]:
    """Densities without noise, from the Fermi-Amaldi potential. The potential counts where the density exceeds 1e-3."""
    for name in ("C", "Li2", "N2"):
        for xc in ("lda", "xkli"):
            state = torchqmc.scf(system(name), xc=xc, resolution=EXACT_RESOLUTION)
            result = torchqmc.invert(system(name), state)
            error = abs(result.xc_potential.mean - state.xc_potentials)[:, state.densities.sum(0) > 1e-3].max()
            yield at_most(f"{name}, {xc}, D1", result.quality["d1"], 1e-5)
            yield at_most(f"{name}, {xc}, largest error of the potential", error, 1e-3)


@check
def update_rules() -> Iterator[Row]:
    """D1 of Kaiser's rules for the xKLI density of carbon, from the LDA potential."""
    state = torchqmc.scf(system("C"), xc="xkli")
    for rule, his in {"har": "6.28e-3", "den": "4.97e-3", "doh": "", "lda": "3.09e-3", "loh": "3.13e-3"}.items():
        quality = torchqmc.invert(system("C"), state, method=rule, guide="lda").quality
        yield Row(rule, f"{quality['d1']:.2e}", his, "Kaiser" * bool(his), None)


@check
def two_electrons() -> Iterator[Row]:
    """`task=invert` with its defaults, where the Kohn-Sham levels are known."""
    for name, level, margin in (("hooke", 1.25, 3e-3), ("he", -0.9037, 5e-3)):
        start, result = time.monotonic(), command("task=invert", f"system={name}")
        levels = result["eigenvalues"]["up"]
        rows = {"level": (levels[0], level)}
        if name == "he":
            rows |= {"1s-2s": (levels[1] - levels[0], 0.7460), "1s-2p": (levels[2] - levels[0], 0.7771)}
        errors = result["eigenvalue_errors"]["up"]
        for (label, (ours, exact)), error in zip(rows.items(), errors, strict=False):
            text = str(Estimate(ours, error))
            yield Row(f"{name}, {label}", text, f"{exact} ± {margin}", "exact", abs(ours - exact) < margin)
        yield Row(f"{name}, level from the tail alone", str(result["free_level"]), str(level), "exact", None)
        yield at_most(f"{name}, minutes", (time.monotonic() - start) / 60, 10)


@check
def hooke_bands() -> Iterator[Row]:
    """Twelve short runs of Hooke's atom against the formulas, where the density exceeds 1e-4."""
    psi, squares, inside = default_wavefunction("Hooke"), [], []
    for seed in range(12):
        density = torchqmc.density(psi.system, psi, steps=5000, seed=seed, compile=True)
        potential, radii = torchqmc.invert(psi.system, density).ks_potential, np.linalg.norm(density.points, axis=-1)
        dense = hooke_density(radii) > 1e-4
        squares.append(np.mean(((density.mean[0] - hooke_density(radii) / 2) / density.error[0])[dense] ** 2))
        sigmas = (abs(potential.mean[0] - hooke_ks_potential(radii)) / potential.error[0])[dense]
        inside.append([np.mean(sigmas < 1), np.mean(sigmas < 2)])
    labels = "density, chi-square per point", "potential within one sigma", "potential within two sigma"
    for label, values, expected in zip(labels, [squares, *np.transpose(inside)], (1, 0.683, 0.954), strict=True):
        ours = Estimate(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))
        yield agreement(label, ours, expected, "theory", largest_error=0.3)


def _molecule(name: str, task: str, experiment: float, *overrides: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        start, result = time.monotonic(), command(f"task={task}", f"system={name}", *overrides, folder=Path(folder))
        shutil.copy(Path(folder, "xc_potential.png"), PICTURES / f"{name}_xc_potential.png")
    yield Row("ionisation energy from DMC", str(result["ionization_energy"]), str(experiment), "experiment", None)
    yield Row("level from the tail alone", str(result["free_level"]), str(-experiment), "experiment", None)
    yield Row("D1", f"{result['quality']['d1']:.1e}", "2.9e-3 to 8.6e-3" if name == "li2" else "6.6e-3", "Kaiser", None)
    if task == "cycle":
        reference = Estimate(-14.991724, 6e-6)
        yield agreement("DMC on the inverted orbitals", result["energy"], reference, "Kaiser", largest_error=3e-4)
    yield at_most("minutes", (time.monotonic() - start) / 60, 60)


@check
def lithium_cycle() -> Iterator[Row]:
    """One round of `task=cycle` on Li2."""
    yield from _molecule("li2", "cycle", 0.1879)


@check
def nitrogen_potential() -> Iterator[Row]:
    """`task=invert` on N2, with 8000 steps and a stored trial function."""
    yield from _molecule("n2", "invert", 0.5726, "dmc.steps=8000", f"wavefunction={stored_wavefunction('N2')}")
