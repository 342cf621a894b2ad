"""Running PySCF."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchqmc.errors import ConvergenceError, InputError
from torchqmc.extras import require
from torchqmc.meanfield.gaussian.basis_names import basis_for
from torchqmc.meanfield.gaussian.natural import make_empty_orbitals_natural
from torchqmc.meanfield.gaussian.objects import by_spin, from_pyscf
from torchqmc.meanfield.gaussian.reference import GaussianReference
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import OrbitalSettings
from torchqmc.systems.elements import inner_shells
from torchqmc.systems.molecule import Molecule

HARTREE_FOCK = ("hf", "rhf", "rohf", "uhf")
KOHN_SHAM = ("dft", "rks", "roks", "uks")
CORRELATED = ("casscf", "casci", "cisd")
OUR_FUNCTIONALS = {"lda": "slater,pw", "xlda": "slater,"}

LARGEST_EXACT_BASIS = 150
"""Functions beyond which the two-electron integrals are density-fitted."""

LARGEST_ACTIVE_SPACE = 2e7
"""In determinants."""


class GaussianProblem:
    """Making one checks the settings, and does no work."""

    def __init__(self, system: Molecule, settings: OrbitalSettings) -> None:
        if settings.occupations:
            raise InputError("orbitals.occupations belongs to prolate orbitals, not to Gaussian ones.")
        for module in ("pyscf.scf", "pyscf.dft", "pyscf.ci", "pyscf.mcscf", "pyscf"):
            self.pyscf = require(module, "orbitals=gaussian")
        self.system, self.settings, self.method = system, settings, (settings.method or "hf").lower()
        self.warnings: list[str] = []
        self.mol = self._molecule()
        self.functional = self._functional()
        self.active = self._active_space() if self.method in ("casscf", "casci") else None

    def solve(self, monitor: Monitor) -> GaussianReference:
        with monitor.stage("scf"):
            calculation = self.mean_field(monitor)
            if self.method in CORRELATED and self.system.electrons > 1:
                calculation = self._correlated(calculation)
            elif self.settings.natural and self.method not in ("uhf", "uks"):
                make_empty_orbitals_natural(calculation, self.system.inner_electrons // 2)
            monitor.report({"energy": calculation.e_tot}, status=f"{calculation.e_tot:.7f} Ha")
        reference = from_pyscf(calculation)
        return replace(reference, system=self.system, warnings=self.warnings + reference.warnings)

    def mean_field(self, monitor: Monitor) -> Any:
        unrestricted, scf, dft = self.method in ("uhf", "uks"), self.pyscf.scf, self.pyscf.dft
        if self.functional:
            field = (dft.UKS if unrestricted else dft.RKS)(self.mol, xc=self.functional)
        else:
            field = (scf.UHF if unrestricted else scf.RHF)(self.mol)
        field = field.density_fit() if self.mol.nao > LARGEST_EXACT_BASIS else field
        field.max_cycle, field.chkfile = self.settings.max_iterations, None
        field.callback = lambda state: monitor.report({"residual": state["norm_gorb"], "energy": state["e_tot"]})
        field.run()
        field.callback = None
        if not field.converged:
            field = field.newton().run()
        # A stretched bond lowers its energy by parting the spins, which a symmetric start never does by itself.
        for _ in range(4 if unrestricted and field.converged and self.mol.natm > 1 and self.system.down else 0):
            orbitals, _, stable, _ = field.stability(return_status=True)
            if stable:
                break
            field = field.newton().run(orbitals, field.mo_occ)
        if not field.converged:
            raise ConvergenceError(
                f"The SCF did not converge in {field.max_cycle} iterations: raise orbitals.max_iterations, "
                "or change system.spin or orbitals.method."
            )
        return field

    def _correlated(self, field: Any) -> Any:
        if self.active is None:
            cisd = self.pyscf.ci.CISD(field).run()
            if self.settings.natural:
                vectors = np.linalg.eigh(sum(by_spin(cisd.make_rdm1(), 2)))[1][:, ::-1]
                field.mo_coeff = field.mo_coeff @ vectors
                field.e_tot = field.energy_tot()
                cisd = self.pyscf.ci.CISD(field).run()
            return cisd
        electrons, orbitals = self.active
        solver = (self.pyscf.mcscf.CASSCF if self.method == "casscf" else self.pyscf.mcscf.CASCI)(
            field, orbitals, electrons
        )
        solver.natorb = self.settings.natural
        return solver.fix_spin_(ss=abs(self.system.spin) * (abs(self.system.spin) + 2) / 4).run()

    def _molecule(self) -> Any:
        system, bases, ecps = self.system, {}, {}
        labels = [f"{symbol}{index}" for index, symbol in enumerate(system.symbols, 1)]
        for label, symbol, atom in zip(labels, system.symbols, system.pseudopotentials, strict=True):
            bases[label], found = basis_for(self.settings.basis, symbol, atom)
            self.warnings += [warning for warning in found if warning not in self.warnings]
            if atom:
                channels: dict[int, list[list[list[float]]]] = {}
                for channel, power, *numbers in atom.terms:
                    channels.setdefault(channel, [[] for _ in range(7)])[power + 2].append(numbers)
                ecps[label] = [atom.core, [list(entry) for entry in channels.items()]]
        atoms = list(zip(labels, system.nuclei.tolist(), strict=True))
        options = {"charge": system.charge, "spin": system.spin, "cart": self.settings.cartesian, "verbose": 0}
        if system.spin < 0:
            raise InputError("Gaussian orbitals need the more numerous spin to be up: change the sign of system.spin.")
        mol = self.pyscf.gto.M(atom=atoms, unit="bohr", basis=bases, ecp=ecps, **options)
        if mol.nao < system.up:
            raise InputError(f"The basis has {mol.nao} functions, too few for {system.up} electrons of one spin.")
        return mol

    def _functional(self) -> str | None:
        if self.method in HARTREE_FOCK + CORRELATED:
            return None
        name = self.settings.xc if self.method in KOHN_SHAM else self.method
        try:
            self.pyscf.dft.libxc.parse_xc(OUR_FUNCTIONALS.get(name, name))
        except (KeyError, ValueError, NotImplementedError):
            methods = ", ".join(HARTREE_FOCK + KOHN_SHAM + CORRELATED)
            raise InputError(f"'{name}' is neither a functional of libxc nor one of the methods {methods}.") from None
        return OUR_FUNCTIONALS.get(name, name)

    def _active_space(self) -> tuple[int, int]:
        """By default the valence electrons, in the s and p orbitals of their shells."""
        system = self.system
        valence = sum(1 if number <= 2 else 9 if inner_shells(number) in (18, 36) else 4 for number in system.numbers)
        electrons, orbitals = self.settings.active or (system.electrons - system.inner_electrons, valence)
        core, up = (system.electrons - electrons) / 2, (electrons + system.spin) // 2
        if core % 1 or not (0 <= core <= system.down and 0 < up <= orbitals <= self.mol.nao - core):
            raise InputError(
                f"orbitals.active=[{electrons},{orbitals}] does not fit this system's electrons and basis."
            )
        if math.comb(orbitals, up) * math.comb(orbitals, electrons - up) > LARGEST_ACTIVE_SPACE:
            raise InputError(
                f"{electrons} electrons in {orbitals} orbitals are too many: set a smaller orbitals.active."
            )
        return electrons, orbitals
