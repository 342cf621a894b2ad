"""[Self-healing](healing.md) improves the nodes by projecting the walkers onto an expansion in CSFs. These checks run
`task=heal` with its defaults unless they say otherwise, and each energy comes from an independent DMC run of the
healed function. "14 of 22 coefficients" means that 22 CSFs were sampled and 14 were kept."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import torchqmc
from torchqmc.healing.basis import healing_basis
from torchqmc.settings import HealSettings, OrbitalSettings
from torchqmc.stats.estimate import combination
from validation.check import PICTURES, SEED, check, command, default_wavefunction, kept_run, peak_memory, read_result
from validation.rows import Row, agreement, at_most, beyond, reported

BOX = "402.665"


def _healed(name: str, *overrides: str) -> tuple[dict[str, Any], Path]:
    return kept_run("task=heal", f"system={name}", *overrides)


def _size(result: dict[str, Any]) -> str:
    return f"{result['coefficients']} of {result['sampled_coefficients']} coefficients"


def _cost(name: str, result: dict[str, Any], minutes: float) -> Row:
    return at_most(f"{name}, minutes", result["minutes"], minutes)


@check
def box_healing() -> Iterator[Row]:
    """Healing of two fermions in Reboredo's box (`box_coulomb`), from one determinant, from random coefficients and
    from a state orthogonal to the ground state. The overlap is with the CI ground state, whose energy the first rows
    check. The DMC energies lie about 0.01 above that energy, and Reboredo's own is 402.718(8). We do not know the
    cause: neither [a smaller time step](#box-timestep) nor [better nodes](#box-nodes) remove the excess, so these rows
    have no margin."""
    for name, energy in (("box_coulomb", BOX), ("box_cosine", "342.2051")):
        yield agreement(f"`{name}`, CI", command("task=ci", f"system={name}")["energy"], energy, "separate calculation")
    for start in ("auto", "random", "orthogonal"):
        result, folder = _healed("box_coulomb", f"heal.start={start}")
        name = "one determinant" if start == "auto" else start
        yield agreement(f"{name}, energy", result["energy"], BOX, "CI", largest_error=0.03)
        yield at_most(f"{name}, 1 - overlap", 1 - result["ci_overlap"], 5e-4)
        yield _cost(name, result, 10)
    shutil.copy(folder / "nodes.png", PICTURES / "box_nodes.png")


@check
def box_timestep() -> Iterator[Row]:
    """The time-step error of the box's function that was healed from random coefficients. The default time step is
    0.0003. The energy hardly depends on the time step, and its linear extrapolation stays above the CI energy."""
    stored = f"wavefunction={_healed('box_coulomb', 'heal.start=random')[1]}"
    steps = "extrapolation.timesteps=[0.0006,0.0003,0.00015,0.000075]"
    result = command("task=timestep", stored, steps, "dmc.steps=160000")
    for run in result["timesteps"]:
        yield reported(f"time step {run['timestep']:g}", run["energy"])
    yield agreement("zero time step", result["energy"], BOX, "CI", largest_error=0.03)


@check
def box_nodes() -> Iterator[Row]:
    """DMC of the box on the nodes of the CI ground state, truncated at two thresholds and multiplied by an optimised
    Jastrow factor. The time step and the population are those of the healed functions. Both functions vanish on the
    exact node, but truncation adds spurious nodal pockets where they are small. The finer threshold does not lower the
    energy significantly, so these pockets are not shown to cause the excess over the CI energy."""
    settings = "system=box_coulomb", "orbitals.method=ci", "dmc.steps=20000"
    coarse, fine = (command(*settings, f"orbitals.cutoff={cutoff}")["energy"] for cutoff in (1e-3, 1e-4))
    yield reported("CI coefficients above 0.001", coarse, BOX, "CI")
    yield agreement("CI coefficients above 0.0001", fine, BOX, "CI", largest_error=0.03)


@check
def box_compression() -> Iterator[Row]:
    """DMC energies of the healed box, of the compact function that `task=compress` fits to it, and of the
    non-interacting determinant. The local energy of the bare determinant varies so much that its DMC energy is too
    noisy to be judged. The last row asks that compression improve on the determinant's node. That cannot happen in
    this box, where that node is already exact."""
    stored = f"wavefunction={_healed('box_coulomb', 'heal.start=auto')[1]}"
    result = command("task=compress", stored)
    for name, key in (("healed", "healed_energy"), ("compact", "energy"), ("determinant", "determinant_energy")):
        yield agreement(f"{name}, DMC", result[key], BOX, "CI", largest_error=0.05)
    plain = command("task=scf", "system=box_coulomb")["energy"]
    yield at_most("compact, DMC", result["energy"], round(plain.mean, 2), "variational energy of the determinant")
    gain = combination((1, result["determinant_energy"]), (-1, result["energy"]))
    yield beyond("determinant minus compact, DMC", gain, 0, "target")


@check
def box_potential() -> Iterator[Row]:
    """The Kohn-Sham potential of the healed box, from `task=invert`. It is compared with the potential of the CI
    density on 64 by 64 points."""
    result, folder = kept_run("task=invert", f"wavefunction={_healed('box_coulomb', 'heal.start=auto')[1]}")
    with h5py.File(folder / "data.h5") as data:
        ours, error, exact = (
            data[f"invert/{key}"][()] for key in ("ks_potential/mean", "ks_potential/error", "ci_potential/mean")
        )
        density = data["density/mean"][0]
    yield at_most("largest deviation, in error bars", abs((ours - exact) / error).max(), 4)
    spread = np.sqrt(np.cov(exact.ravel(), aweights=density.clip(0).ravel()))
    yield at_most("mean error bar over the potential's spread", np.average(error, weights=density) / spread, 0.1)
    yield reported("D1 with 15 cosines", result["quality"]["d1"])


@check
def healed_beryllium() -> Iterator[Row]:
    """Healing of Be, from one determinant of prolate orbitals."""
    result, _ = _healed("be")
    yield agreement(f"Be, {_size(result)}", result["energy"], "-14.66736", "exact", largest_error=4e-4)
    yield _cost("Be", result, 15)


@check
def healed_lithium() -> Iterator[Row]:
    """Healing of Li2, from one determinant of prolate orbitals. The energy stays above the exact one, as is to be
    expected of a finite expansion."""
    result, _ = _healed("li2")
    yield at_most(f"Li2, {_size(result)}", result["energy"], -14.9940)
    yield reported("Li2", result["energy"], "-14.9954", "exact")
    yield _cost("Li2", result, 30)


@check
def healed_others() -> Iterator[Row]:
    """Healing of B and LiH, which had no part in choosing the defaults. The final DMC runs have 3000 steps."""
    result, _ = _healed("b", "dmc.steps=3000")
    yield agreement(f"B, {_size(result)}", result["energy"], "-24.65391", "exact", largest_error=4e-4)
    yield beyond("B", result["energy"], "-24.6400(1)", "CASINO, one determinant", -4)
    result, _ = _healed("lih", "orbitals=gaussian", "dmc.steps=3000")
    yield agreement(f"LiH, Gaussian, {_size(result)}", result["energy"], "-8.070548", "exact", largest_error=4e-4)


@check
def healed_oxygen() -> Iterator[Row]:
    """Healing of O with the BFD pseudopotential, from one determinant, with `heal.steps=4000 dmc.steps=5000`. Our
    energy lies below Bajdich's. Unlike his, our trial function has a Jastrow factor, which changes the localisation
    error, and our energy is not extrapolated from its time step of 0.01. We have not separated these two effects."""
    result, _ = _healed("o_bfd", "heal.steps=4000", "dmc.steps=5000")
    yield at_most(f"O, {_size(result)}", result["energy"], -15.899)
    yield reported("O", result["energy"], "-15.9003(2)", "Bajdich, no Jastrow factor")
    yield _cost("O", result, 60)


@check
def healed_nitrogen() -> Iterator[Row]:
    """Healing of N2 with the BFD pseudopotential, in three sizes of expansion. The largest has `heal.steps=4000
    dmc.steps=3000`, and the smaller ones have 1000 and 2000 steps. They recover only part of the way from Bajdich's
    single determinant, -19.9362(5), to his CAS(10,14). The last row optimises the largest expansion by energy
    minimisation in VMC, for about as long as healing took, and finds better nodes than healing does."""
    bajdich = "-19.9536(6)", "Bajdich, CAS(10,14)"
    for size in (30, 120):
        result, _ = _healed("n2_bfd", f"heal.coefficients={size}", "heal.steps=1000", "dmc.steps=2000")
        yield reported(_size(result), result["energy"], *bajdich)
    result, _ = _healed("n2_bfd", "heal.steps=4000", "dmc.steps=3000")
    yield at_most(_size(result), result["energy"], -19.950)
    yield reported("the same", result["energy"], *bajdich)
    yield _cost("N2", result, 60)

    psi = default_wavefunction("N2, bfd")
    determinants = healing_basis(torchqmc.scf(psi.system, natural=True), HealSettings(), OrbitalSettings())
    psi, started = determinants * psi.factors()[1], time.monotonic()
    determinants.coefficients.requires_grad_()
    while (seconds := time.monotonic() - started) < 0.85 * result["healing_seconds"]:
        torchqmc.optimize(psi.system, psi, rounds=4, seed=SEED + round(seconds))
    energy = torchqmc.dmc(psi.system, psi, steps=3000, seed=SEED).energy
    times = f"{seconds / 60:.0f} min against {result['healing_seconds'] / 60:.0f}"
    yield reported(f"energy minimisation, {times}", energy, result["energy"], "our healing")


@check
def healing_cost() -> Iterator[Row]:
    """The growth of time and memory with the number of coefficients. Each run makes two iterations for `n2_bfd` with
    triple excitations and 128 walkers, without compilation or a Jastrow factor."""
    brief = (
        "heal.excitations=3",
        "heal.scheme=fixed",
        "heal.iterations=2",
        "heal.steps=16",
        "dmc.walkers=128",
        "dmc.steps=2",
        "jastrow=none",
        "compile=false",
        "max_minutes=1.5",
    )
    costs = []
    for size in (100, 1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            peak = peak_memory("task=heal", "system=n2_bfd", f"heal.coefficients={size}", *brief, folder=Path(folder))
            result = read_result(Path(folder))
        assert result["sampled_coefficients"] == size
        costs.append((min(iteration["seconds"] / iteration["steps"] for iteration in result["iterations"]), peak))
        yield reported(f"{size} coefficients, seconds per step", costs[-1][0])
        yield reported(f"{size} coefficients, GB", peak)
    yield at_most("ratio of times, 10000 to 1000", costs[2][0] / costs[1][0], 10)
    yield at_most("ratio of memory, 10000 to 1000", costs[2][1] / costs[1][1], 10)


@check
def healed_cage() -> Iterator[Row]:
    """The C20 dication passes through the whole healing loop, with 100 coefficients and 64 walkers. The run is far too
    short to converge or to give a reliable error bar, so it shows only that the loop runs at this size and what a step
    costs. Bajdich's energy is for another geometry, and took 220 hours on 1024 cores."""
    brief = (
        "heal.coefficients=100",
        "heal.iterations=3",
        "heal.steps=60",
        "dmc.walkers=64",
        "dmc.steps=40",
        "max_minutes=6",
    )
    result, _ = _healed(
        "c20", *brief, "optimize.rounds=1", "optimize.walkers=64", "optimize.samples=640", "compile=true"
    )
    label = f"{len(result['iterations'])} iterations, {_size(result)}"
    yield reported(label, result["energy"], "-112.487(2)", "Bajdich, at his geometry")
    yield reported("ms per walker-step", 1e3 * result["sampling_seconds"] / result["walker_steps"])
    yield reported("variance of the local energy", result["variance"])
