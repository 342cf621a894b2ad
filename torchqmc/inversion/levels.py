"""The highest level of each spin, which is minus the energy that it takes to remove such an electron."""

import numpy as np

from torchqmc.densities.density import Density
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.meanfield.prolate.kohn_sham import KohnSham
from torchqmc.meanfield.prolate.scf import solve_on_grid
from torchqmc.optimization.rounds import run_optimization
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.runs import run_dmc
from torchqmc.settings import (
    DMCSettings,
    InvertSettings,
    JastrowSettings,
    OptimizeSettings,
    OrbitalSettings,
    StopCriteria,
)
from torchqmc.stats.estimate import Estimate, combination
from torchqmc.wavefunctions.trial import determinants_from, with_jastrow


def highest_levels(
    density: Density, settings: InvertSettings, dmc: DMCSettings, stop: StopCriteria, runtime: Runtime
) -> tuple[dict[int, Estimate], list[str]]:
    """Those that the user, the density's own potential or DMC of the ion can give, by spin; and warnings."""
    problem, levels, warnings = KohnSham(density.system, density.grid), {}, []
    if density.screening is not None:
        shells = problem.solve(density.screening, density.fillings)
        levels = {spin: Estimate(shells[spin][-1].level, 0.0) for spin in density.channels}
    if settings.ionization_energy is not None:
        shells = solve_on_grid(density.system, density.grid, density.fillings, "lda").shells
        loosest = max(density.channels, key=lambda spin: max(s.level for s in shells[spin] if s.occupation))
        levels[loosest] = Estimate(-settings.ionization_energy, 0.0)
    if density.energy and density.timestep and settings.cation:
        for spin in set(density.channels) - set(levels):
            ion, ion_warnings = _ion_energy(problem, density, spin, dmc, stop, runtime)
            levels[spin] = combination((1, density.energy), (-1, ion))
            warnings += [f"For the ion: {warning}" for warning in ion_warnings]
    return levels, warnings


def _ion_energy(
    problem: KohnSham, density: Density, spin: int, dmc: DMCSettings, stop: StopCriteria, runtime: Runtime
) -> tuple[Estimate, list[str]]:
    """At the density's time step, so that most of its error cancels."""
    system = density.system
    shells = solve_on_grid(system, density.grid, density.fillings, "lda").shells[spin]
    fillings = [list(filling) for filling in density.fillings]
    fillings[spin][[shell for shell in shells if shell.occupation][-1].m] -= 1
    if system.electrons <= 2:
        bare = problem.solve(np.zeros_like(density.mean), [tuple(filling) for filling in fillings])
        return Estimate(sum(s.level for spin in bare for s in spin) + float(system.nuclear_repulsion), 0.0), []
    ion = system.ionized(spin)
    state = solve_on_grid(ion, density.grid, (tuple(fillings[0]), tuple(fillings[1])), "lda")
    determinant = determinants_from(ion, state, OrbitalSettings())
    psi, hamiltonian = with_jastrow(determinant, JastrowSettings(), OrbitalSettings()), Hamiltonian(ion)
    run_optimization(hamiltonian, psi, OptimizeSettings(rounds=4), runtime)
    steps = dmc.steps and max(2, dmc.steps // 3)
    result = run_dmc(
        hamiltonian, psi, DMCSettings(dmc.walkers, steps, density.timestep, dmc.green), stop.share(0.3), runtime
    )
    return result.energy, result.warnings
