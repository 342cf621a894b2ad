"""Run checks, print their tables, and optionally record them for the manual."""

import argparse
import sys

import torch
from sections import description, measure, parse_names

from validation import page, papers, results
from validation.check import CHECKS
from validation.rows import Verdict
from validation.topics import NAMES, QUICK


def _arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:<20}{description(CHECKS[name]).partition('. ')[0]}" for name in NAMES)
    parser = argparse.ArgumentParser(
        "scripts/validate",
        description="The exit status is 1 if a row of the checks that were run is missed.",
        epilog=f"checks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true", help=f"run only {', '.join(QUICK)}")
    parser.add_argument("--write", action="store_true", help="record the results, and then do as --render")
    parser.add_argument("--render", action="store_true", help="run nothing, and write the pages from the records")
    arguments = parse_names(parser, "checks", NAMES)
    if arguments.render and (arguments.names or arguments.quick):
        parser.error("--render runs no checks")
    return arguments


def main() -> int:
    arguments, missed = _arguments(), False
    for name in [] if arguments.render else arguments.names or (QUICK if arguments.quick else NAMES):
        result = results.Result(*measure(name, CHECKS[name], page.cells), torch.get_num_threads())
        if not result.rows:
            print(f"  {name}: skipped, because its input files are absent", file=sys.stderr)
            continue
        missed |= any(row.verdict is Verdict.MISSED for row in result.rows)
        print(f"\n{page.section(name, result)}\n", flush=True)
        if arguments.write:
            results.save(name, result)
    if arguments.write or arguments.render:
        page.write_page()
        papers.write_papers()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
