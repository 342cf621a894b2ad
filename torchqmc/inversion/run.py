"""An inversion from start to end."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from torchqmc.densities.base import SpinDensity
from torchqmc.densities.density import Density, for_both_spins
from torchqmc.densities.smooth import POOR_MISFIT
from torchqmc.inversion.fit import SpinFit, fit_spin
from torchqmc.inversion.levels import highest_levels
from torchqmc.inversion.quality import QualityLog
from torchqmc.inversion.rules import iterate_rule
from torchqmc.inversion.target import NOISIEST_POINTS, checked, require_quiet
from torchqmc.meanfield.prolate.kli import exchange_kli
from torchqmc.meanfield.prolate.kohn_sham import KohnSham, Shells, eigenvalues
from torchqmc.meanfield.prolate.occupation import degeneracy
from torchqmc.meanfield.prolate.reference import ProlateReference
from torchqmc.meanfield.prolate.scf import EMPTY_SHELLS, solve_on_grid, total_energy
from torchqmc.meanfield.reference import HealingSpace, Reference
from torchqmc.orbitals.base import Orbitals
from torchqmc.runtime.runtime import Runtime
from torchqmc.settings import DMCSettings, InvertSettings, OrbitalSettings, StopCriteria
from torchqmc.stats.estimate import ArrayEstimate, Estimate
from torchqmc.systems.base import System


@dataclass(frozen=True, eq=False)
class InversionResult(Reference):
    """The Kohn-Sham system of a density, as `invert` returns it, in Hartree atomic units.

    It is a `Reference`, so it can be passed on as `orbitals`. Its errors are one standard deviation, for noise and
    smoothing together. They are zero with Kaiser's update rules.

    Attributes:
        energy: The energy of the calculation that gave the density, or else that of the Kohn-Sham determinant.
        eigenvalues: The ascending Kohn-Sham eigenvalues, under the keys "up" and "down".
        eigenvalue_errors: Their standard errors, in the same form.
        free_level: The highest occupied eigenvalue as the density and the -1 / r tail alone determine it, or None.
        ionization_energy: The ionisation energy that fixed the potential's constant, or None if the tail did.
        quality: Measures of the difference between the Kohn-Sham density and the given one. "d1" is its integrated
            absolute value, "d_infinity" its largest value, and "w2" the squared Wasserstein distance per electron. A
            fit to a noisy density adds "misfit", the chi-square per datum.
        warnings: A sentence for each problem that was found, including those of the density.
        ks_potential: The Kohn-Sham potentials `[2, radial, angular]` of both spins at `density.points`.
        xc_potential: The exchange-correlation potentials, in the same form.
        density: The `Density` that was inverted.
        orbitals: The Kohn-Sham orbitals, as a `ProlateReference`.
        history: The measures of `quality` at each iteration.
    """

    energy: Estimate
    eigenvalues: dict[str, list[float]]
    eigenvalue_errors: dict[str, list[float]] = field(repr=False)
    free_level: Estimate | None
    ionization_energy: Estimate | None
    quality: dict[str, float]
    warnings: list[str]
    ks_potential: ArrayEstimate = field(repr=False)
    xc_potential: ArrayEstimate = field(repr=False)
    density: Density = field(repr=False)
    orbitals: ProlateReference = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)

    @property
    def system(self) -> System:
        """The system to which the density belongs."""
        return self.density.system

    def determinants(self, settings: OrbitalSettings) -> tuple[Orbitals, None]:
        return self.orbitals.determinants(settings)

    def healing_space(self, count: int, frozen: int, settings: OrbitalSettings) -> HealingSpace:
        return self.orbitals.healing_space(count, frozen, settings)

    def xc_potential_at(self, points: np.ndarray) -> ArrayEstimate:
        """The exchange-correlation potentials `[2, ...]` with their errors, at `points` `[..., 3]` in bohr."""
        interpolate = partial(self.density.grid.interpolate, points=np.asarray(points, dtype=float))
        fields = self.xc_potential.mean, self.xc_potential.error
        return ArrayEstimate(*(np.stack([interpolate(spin) for spin in part]) for part in fields))  # type: ignore[arg-type]


def run_inversion(
    density: SpinDensity, settings: InvertSettings, dmc: DMCSettings, stop: StopCriteria, runtime: Runtime
) -> InversionResult:
    """Invert `density`. `dmc` and `stop` apply to DMC of the cation, if its energy is needed."""
    density, monitor = checked(density), runtime.monitor
    problem = KohnSham(density.system, density.grid)
    levels, warnings = highest_levels(density, settings, dmc, stop, runtime) if settings.method == "fit" else ({}, [])
    warnings = density.warnings + warnings
    noisy = bool(density.error.any())
    guide = _guide(
        problem, density, settings.guide if settings.guide != "auto" else "xkli" if noisy else "fermi_amaldi"
    )
    quality_log = QualityLog(problem, density, monitor)

    def solve() -> tuple[np.ndarray, dict[int, SpinFit], list[dict[str, float]]]:
        if settings.method == "fit":
            return *_fit(problem, density, guide, levels, quality_log), quality_log.history
        return iterate_rule(problem, density, guide, settings, quality_log), {}, quality_log.history

    with monitor.stage("invert"):
        screening, fits, quality_log.history = runtime.checkpointer.once("invert", solve, extendable=True)
    shells = problem.solve(screening, density.fillings, EMPTY_SHELLS)
    quality = (
        quality_log.history[-1]
        | quality_log.compare(problem.densities(shells))
        | quality_log.against_known(screening, shells)
    )
    if fits and not noisy:
        require_quiet(quality["d1"] / density.system.electrons, NOISIEST_POINTS)
    if fits and noisy:
        quality["misfit"] = max(fit.misfit or 0.0 for fit in fits.values())
    if quality.get("misfit", 0) > POOR_MISFIT:
        warnings.append(
            f"The fit misses the density (chi-square {quality['misfit']:.1f} per datum): distrust its band."
        )
    if noisy and not fits:
        warnings.append("Kaiser's rules follow the density's noise, and give no error band for it.")

    determinant = Estimate(total_energy(problem, shells, screening, exchange_kli(problem, shells)[0]), 0.0)
    orbitals = ProlateReference(problem, determinant, density.fillings, shells, screening, [])
    ks_error, xc_error, level_errors = _errors(problem, density, shells, fits)
    top = max(density.channels, key=lambda spin: max(shell.level for shell in shells[spin] if shell.occupation))
    return InversionResult(
        energy=density.energy or determinant,
        eigenvalues=eigenvalues(shells),
        eigenvalue_errors=level_errors,
        free_level=fits[top].free_level if fits else None,
        ionization_energy=Estimate(-levels[top].mean, levels[top].error) if top in levels else None,
        quality=quality,
        warnings=warnings,
        ks_potential=ArrayEstimate(problem.external + screening, ks_error),
        xc_potential=ArrayEstimate(orbitals.xc_potentials, xc_error),
        density=density,
        orbitals=orbitals,
        history=quality_log.history,
    )


def _guide(problem: KohnSham, density: Density, name: str) -> np.ndarray:
    """The starting Hartree plus exchange-correlation potential, with the model `name` for the latter."""
    mean = density.mean.clip(0)
    if name == "fermi_amaldi":
        counts = np.array([density.system.up, density.system.down]).clip(1)[:, None, None]
        return problem.hartree(mean) - np.stack([problem.poisson(0)(spin) for spin in mean]) / counts
    state = solve_on_grid(density.system, density.grid, density.fillings, name)
    # The fit's error band would miss any noise in the guide, so the guide does not use a sampled density.
    return state.screening if density.walker_steps else problem.hartree(mean) + state.xc_potentials


def _fit(
    problem: KohnSham, density: Density, guide: np.ndarray, levels: dict[int, Estimate], quality_log: QualityLog
) -> tuple[np.ndarray, dict[int, SpinFit]]:
    """Fit the potential of each spin separately, as the spins are independent problems."""
    screening, densities = guide.copy(), problem.densities(problem.solve(guide, density.fillings))
    quality_log.record(screening, densities)
    fits = {}
    for spin in density.channels:
        spins = [0, 1] if density.channels == [0] and density.system.down else [spin]

        def after_step(potential: np.ndarray, values: np.ndarray, spins: list[int] = spins) -> None:
            screening[spins], densities[spins] = potential, values
            quality_log.record(screening, densities)

        fits[spin] = fit_spin(problem, density, spin, guide[spin], levels.get(spin), after_step)
    return screening, fits


def _errors(
    problem: KohnSham, density: Density, shells: Shells, fits: dict[int, SpinFit]
) -> tuple[np.ndarray, np.ndarray, dict[str, list[float]]]:
    """The standard errors of the Kohn-Sham potential, the exchange-correlation potential and the eigenvalues."""
    shape, owners = problem.external.shape, for_both_spins(fits, density.fillings, None)
    ks, xc = np.zeros((2, 2, *shape))
    levels = {}
    for spin, (name, own) in enumerate(zip(("up", "down"), owners, strict=True)):
        spread = own.spread.reshape(-1, *shape) if own else np.zeros((1, *shape))
        ks[spin] = np.linalg.norm(spread, axis=0)
        errors = [float(np.linalg.norm(problem.grid.integrate(spread * shell.values**2))) for shell in shells[spin]]
        levels[name] = np.repeat(errors, [degeneracy(shell.m) for shell in shells[spin]]).tolist()
        for fit in fits.values() if own else ():
            hartree = sum(owner is fit for owner in owners) * problem.poisson(0)(fit.density_spread.reshape(-1, *shape))
            xc[spin] += np.square((spread if fit is own else 0) - hartree).sum(0)
    return ks, np.sqrt(xc), levels
