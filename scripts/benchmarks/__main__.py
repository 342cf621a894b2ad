"""Time torchqmc beside PyQMC, print the tables, and optionally put them into the manual."""

import argparse
import os
import time
from collections.abc import Iterator

import torch
from sections import markdown_table, write_section
from threadpoolctl import threadpool_limits
from validation.systems import DIATOMICS, system

import torchqmc
from benchmarks.pyqmc_runs import pyqmc_rate

WALKERS, TIMESTEP, SEED = 2000, 0.01, 1


def dmc(psi: torch.nn.Module, steps: int, threads: int = 1) -> tuple[float, torchqmc.Estimate]:
    """Walker-steps per second, and the energy."""
    torch.set_num_threads(threads)
    result = torchqmc.dmc(psi.system, psi, walkers=WALKERS, steps=steps, timestep=TIMESTEP, seed=SEED, compile=True)
    return result.walker_steps / result.sampling_seconds, result.energy


def throughput(names: list[str]) -> Iterator[list[str]]:
    """Microseconds per DMC walker-step with 2000 walkers at step 0.01, on one thread unless stated."""
    yield ["System", "PyQMC", "torchqmc", "Ratio", "All cores", "Over one core"]
    for name in names:
        psi = torchqmc.trial_wavefunction(system(name), seed=SEED)
        one, every = (dmc(psi, 1000, threads)[0] for threads in (1, os.cpu_count() or 1))
        with threadpool_limits(1):
            theirs = pyqmc_rate(DIATOMICS.get(name, f"{name} 0 0 0"), WALKERS, TIMESTEP)
        yield [
            name,
            f"{1e6 / theirs:.0f}",
            f"{1e6 / one:.2f}",
            f"{one / theirs:.0f}",
            f"{1e6 / every:.2f}",
            f"{every / one:.2f}",
        ]


TABLES = {"throughput": throughput}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description="Run it on an otherwise idle machine.")
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; by default all")
    parser.add_argument("--systems", nargs="+", default=["Li2", "N2"])
    parser.add_argument("--write", action="store_true", help="replace their sections of docs/speed.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    for name in arguments.tables or TABLES:
        start = time.monotonic()
        header, *rows = TABLES[name](arguments.systems)
        cost = f"{(time.monotonic() - start) / 60:.1f} min"
        body = f"{TABLES[name].__doc__} `scripts/benchmark {name}`, {cost}.\n\n{markdown_table(header, rows)}"
        print(f"\n{body}\n", flush=True)
        if arguments.write:
            write_section("speed.md", name.capitalize(), body)


main()
