"""Exact exchange, pure estimates and densities."""

import time
from collections.abc import Iterator

import numpy as np
import torch

import torchqmc
from torchqmc import Estimate
from torchqmc.densities.density import Density
from torchqmc.report.density_plots import decay, decay_rates
from validation.check import PICTURES, SEED, Row, agreement, check, default_wavefunction
from validation.systems import system

XKLI = {"He": -2.861679996, "H2": -1.1336296, "N": -54.40304, "Ne": -128.54483}
KAISERS_XKLI = {"C": -37.691862, "Li2": -14.870580, "N2": -108.985178}
HELIUM = {"<r>": 0.9294723, "<1/r>": 1.6883168, "<1/r12>": 0.9458184}


@check
def exact_exchange() -> Iterator[Row]:
    """xKLI energies and highest levels."""
    for source, energies in (("x2dhf", XKLI), ("Kaiser", KAISERS_XKLI)):
        for name, reference in energies.items():
            yield agreement(name, torchqmc.scf(system(name), xc="xkli").energy, reference, source, margin=1e-4)
    for name, reference in {"He": -0.9179556, "Be": -0.30885, "Ne": -0.8494}.items():
        level = Estimate(torchqmc.scf(system(name), xc="xkli").highest_level, 0.0)
        yield agreement(f"{name}, level", level, reference, "x2dhf", margin=1e-4)


def _helium_values(positions: torch.Tensor) -> torch.Tensor:
    radii, apart = positions.norm(dim=-1), (positions[:, 0] - positions[:, 1]).norm(dim=-1)
    return torch.stack([radii.mean(1), (1 / radii).mean(1), 1 / apart], 1)


@check
def pure_estimates() -> Iterator[Row]:
    """He at step 0.005 with a poor trial function: exchange-only LDA orbitals, and a Pade factor with b = 0.3."""
    helium = system("He")
    psi = torchqmc.trial_wavefunction(helium, orbitals=torchqmc.scf(helium, xc="xlda"), b=0.3)
    short, long = (
        torchqmc.observables(
            helium, psi, {"all": _helium_values}, walkers=496, steps=steps, timestep=0.005, seed=seed, compile=True
        )
        for steps, seed in ((32_768, SEED + 1), (131_072, SEED))
    )
    for index, (name, exact) in enumerate(HELIUM.items()):
        mixed = long.mixed["all"][index]
        yield Row(
            f"{name}, mixed", str(mixed), "ten error bars off", "target", abs(mixed.mean - exact) > 10 * mixed.error
        )
        for form in ("pure", "growth"):
            yield agreement(f"{name}, {form}", getattr(long, form)["all"][index], exact, "exact", largest_error=3e-3)
    ratio = float(np.mean(short.pure["all"].error / long.pure["all"].error))
    yield Row("error of a quarter of the run, over all", f"{ratio:.2f}", "2 ± 0.8", "theory", abs(ratio - 2) < 0.8)


@check
def density_estimators() -> Iterator[Row]:
    """Time to a D1 error: D1 between two seeds, squared, times the seconds of both; binning's over the estimator's."""
    for name, steps, others in (("Li2", 4000, ()), ("He", 2000, ("propagation",))):
        psi, costs = default_wavefunction(name), {}
        for estimator in ("binning", "projection", *others):
            start = time.monotonic()
            first, second = (
                torchqmc.density(psi.system, psi, estimator=estimator, steps=steps, seed=seed, compile=True)
                for seed in (SEED, SEED + 1)
            )
            noise = first.grid.integrate(abs(first.mean - second.mean)).sum() / np.sqrt(2)
            costs[estimator] = noise**2 * (time.monotonic() - start)
            gain, needed = costs["binning"] / costs[estimator], estimator == "projection"
            ours = f"D1 {noise:.1e}, gain {gain:.3g}"
            yield Row(
                f"{name}, {estimator}", ours, "gain of 10" * needed, "target" * needed, gain > 10 if needed else None
            )


@check
def carbon_decay() -> Iterator[Row]:
    """The decay rate of carbon's density from 2.5 to 4 bohr, across and along its nodal line."""
    psi = default_wavefunction("C")
    sampled = torchqmc.density(psi.system, psi, steps=10_000, seed=SEED)
    states = {name: torchqmc.scf(psi.system, xc=name.lower()) for name in ("LDA", "xKLI")}
    decay(sampled, states).savefig(PICTURES / "carbon_decay.png", dpi=80)
    for name, density in {**{name: Density.of(state) for name, state in states.items()}, "QMC": sampled}.items():
        rates = []
        for angle, direction in ((np.pi / 2, np.eye(3)[0]), (0.0, np.eye(3)[2])):
            ends = density.at(np.outer([2.5, 4.0], direction))
            error = np.linalg.norm(ends.error.sum(0) / ends.mean.sum(0)) / 1.5
            rate = decay_rates(density, np.array([angle]))[0]
            rates.append(str(Estimate(rate, error)) if error else f"{rate:.3f}")
        yield Row(name, "{} across, {} along".format(*rates), "faster along", "Kaiser", None)
