"""How the cost of a step grows."""

import math
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from validation.check import command, peak_memory, store
from validation.systems import system

import torchqmc
from benchmarks.cases import CASES, FULLERENE, waters
from benchmarks.kernels import function_of
from benchmarks.steps import in_turns, microseconds, plain, warm_walk

POPULATIONS = 2000, 6000, 20_000


def walkers() -> Iterator[list[str]]:
    """Microseconds per DMC walker-step on one thread, and the peak memory of a whole command in GB."""
    yield ["System", *(f"{count} walkers" for count in POPULATIONS)]
    for name in ("Li2", "N2"):
        psi = plain(system(name))
        times = in_turns({count: partial(microseconds, warm_walk(psi, count)) for count in POPULATIONS})
        yield [f"{name}, time", *(f"{time:.3g}" for time in times.values())]
    peaks = []
    for count in POPULATIONS:
        with tempfile.TemporaryDirectory() as folder:
            torchqmc.save_wavefunction(psi, stored := Path(folder, "psi"))
            brief = f"wavefunction={stored}", f"dmc.walkers={count}", "compile=true", "dmc.steps=50", "max_minutes=0.3"
            peaks.append(peak_memory(*brief, folder=Path(folder, "run")))
    yield [f"{name}, memory", *(f"{peak:.2f}" for peak in peaks)]


def cores() -> Iterator[list[str]]:
    """Microseconds per DMC walker-step in one process."""
    every = os.cpu_count() or 1
    yield ["System", "Walkers", "One thread", f"{every} threads", "Ratio"]
    for name, count in (("Li2", 2000), ("Li2", 20_000), ("N2", 2000), ("N2, bfd", 2000)):
        walk = warm_walk(plain(system(name)), count)
        times = in_turns({threads: partial(microseconds, walk, threads) for threads in (1, every)})
        yield [name, str(count), f"{times[1]:.3g}", f"{times[every]:.3g}", f"{times[1] / times[every]:.2f}"]


def determinants() -> Iterator[list[str]]:
    """Microseconds per DMC walker-step of N2 with BFD on one thread, with the largest terms of CISD."""
    yield ["Determinants", "Orbitals", "Microseconds", "Over one determinant"]
    nitrogen = system("N2, bfd")
    state = torchqmc.scf(nitrogen, method="cisd", natural=True)
    functions = [plain(nitrogen)]
    functions += [torchqmc.trial_wavefunction(nitrogen, orbitals=state, cutoff=c, optimize=False) for c in (1e-2, 1e-4)]
    times = in_turns({psi: partial(microseconds, warm_walk(psi)) for psi in functions})
    for psi, time in times.items():
        slater = psi.factors()[0]
        count = 1 if psi is functions[0] else len(slater.expansion.up)
        yield [str(count), str(slater.orbitals.count), f"{time:.3g}", f"{time / times[functions[0]]:.2f}"]


def fullerene() -> tuple[Path, float]:
    """The folder of an optimised function of C60, and the peak memory of a short DMC command with it."""
    folder, keys = store() / "C60", (f"target_error={FULLERENE.target_error}", "max_minutes=1.5", "threads=1")
    if not (folder / "wavefunction.h5").exists():
        command("task=optimize", *FULLERENE.overrides()[:-1], "threads=1", folder=folder)
    with tempfile.TemporaryDirectory() as scratch:
        return folder, peak_memory(f"wavefunction={folder}", *keys, folder=Path(scratch))


def electrons() -> Iterator[list[str]]:
    """Microseconds per DMC walker-step on one thread, with pseudopotentials and double-zeta bases. The memory is that
    of a short DMC command, without the SCF before it."""
    yield ["Molecule", "Electrons", "Microseconds", "Power of the electron count, from the first row", "Peak GB"]
    folder, peak = fullerene()
    functions = {name: function_of(CASES[name]) for name in ("Benzene", "C20")}
    functions["C60"] = torchqmc.load_wavefunction(folder)
    times = in_turns({name: partial(microseconds, warm_walk(psi, 32)) for name, psi in functions.items()}, turns=3)
    for name, time in times.items():
        count, fewest = (functions[case].system.electrons for case in (name, "Benzene"))
        power = f"{math.log(time / times['Benzene']) / math.log(count / fewest):.2f}" if count > fewest else ""
        yield [name, str(count), f"{time:.0f}", power, f"{peak:.1f}" * (name == "C60")]


def water_clusters() -> Iterator[list[str]]:
    """Microseconds per DMC walker-step on one thread, with ccECP in the double-zeta basis. The molecules stand on a
    cubic grid with the density of the liquid. The memory is that of a short DMC command with 64 walkers."""
    yield ["Molecules", "Electrons", "Coefficients kept", "Microseconds", "Power of the electron count", "Peak GB"]
    folders = {side**3: store() / f"{side**3} waters" for side in (2, 4)}
    for count, folder in folders.items():
        if not folder.exists():
            system = torchqmc.Molecule(waters(round(count ** (1 / 3))), ecp="ccecp")
            torchqmc.save_wavefunction(plain(system, basis="vdz"), folder)
    functions = {count: torchqmc.load_wavefunction(folder) for count, folder in folders.items()}
    times = in_turns({count: partial(microseconds, warm_walk(psi, 16)) for count, psi in functions.items()}, turns=3)
    for count, time in times.items():
        with tempfile.TemporaryDirectory() as scratch:
            keys = (
                f"wavefunction={folders[count]}",
                "dmc.walkers=64",
                "dmc.timestep=0.01",
                "max_minutes=0.3",
                "threads=1",
            )
            peak = peak_memory(*keys, folder=Path(scratch))
        kept = float(functions[count].factors()[0].orbitals.coefficients.ne(0).double().mean())
        power = f"{math.log(time / times[8]) / math.log(count / 8):.2f}" if count > 8 else ""
        yield [str(count), str(8 * count), f"{kept:.0%}", f"{time:.0f}", power, f"{peak:.1f}"]
