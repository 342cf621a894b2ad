"""Measure tables of speed, print them, and optionally put them into the manual."""

import argparse

import torch
from sections import description, markdown_table, measure, minutes, parse_names, title_of, write_section

from benchmarks import release
from benchmarks.comparison import comparison, jastrow_factors, throughput
from benchmarks.diamond import diamond
from benchmarks.forces import forces
from benchmarks.gas import gas
from benchmarks.jobs import beside_qmcpack, cost_of_zero_step, first_runs, job_on_two_cores
from benchmarks.kernels import kernels
from benchmarks.modules import added_parts, modules
from benchmarks.ranks import ranks, traffic
from benchmarks.scaling import cores, determinants, electrons, walkers, water_clusters

JOBS = (beside_qmcpack, cost_of_zero_step, first_runs, job_on_two_cores)
BESIDE_THE_RELEASE = [table for name, table in vars(release).items() if name.endswith("_beside_the_release")]
ERROR_BARS = throughput, comparison, jastrow_factors, diamond
STEPS = (
    kernels,
    walkers,
    cores,
    determinants,
    electrons,
    water_clusters,
    gas,
    forces,
    modules,
    added_parts,
    ranks,
    traffic,
)
TABLES = {table.__name__: table for table in (*JOBS, *BESIDE_THE_RELEASE, *ERROR_BARS, *STEPS)}


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description="Run it on an otherwise idle machine.", epilog=f"tables: {', '.join(TABLES)}"
    )
    parser.add_argument("--write", action="store_true", help="replace their sections of docs/speed.md")
    arguments = parse_names(parser, "tables", TABLES)
    torch.set_num_threads(1)
    for name in arguments.names or TABLES:
        (header, *rows), seconds = measure(name, TABLES[name], list)
        about = f"{description(TABLES[name])} `scripts/benchmark {name}`, {minutes(seconds)}."
        body = f"{about}\n\n{markdown_table(header, rows)}"
        print(f"\n{body}\n", flush=True)
        if arguments.write:
            write_section("speed.md", title_of(name), body)


if __name__ == "__main__":
    main()
