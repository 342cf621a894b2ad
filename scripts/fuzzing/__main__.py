"""Feeds the parsers damaged files, and fails on a traceback, a hang or runaway memory."""

import argparse
import contextlib
import importlib
import multiprocessing
import os
import re
import sys
import tempfile
from pathlib import Path

from fuzzing import TARGETS

SECONDS_PER_FILE, MEGABYTES = 10, 2048
FINDINGS = Path(__file__).parents[2] / "runs" / "fuzz"
WORDS = "nan", "inf", "1e308", "1e-320", "1D+2", "*^", "-1", "0", "999999999", "9" * 30, "\\x0a", "\\x00", "\\xc2\\xb2"
"""What random changes of bytes would seldom spell, in the notation of libFuzzer's dictionaries."""


def fuzz(name: str, seconds: int, seed: int, folder: Path) -> None:
    """Runs one target until its time is up or it fails. libFuzzer then ends the process."""
    with (folder / "log").open("w") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    import atheris

    with atheris.instrument_imports(include=["torchqmc"]):
        target = importlib.import_module(f"fuzzing.{name}")
        from torchqmc.errors import InputError

    corpus, path = folder / "corpus", folder / "input"
    corpus.mkdir()
    for index, data in enumerate(target.SEEDS):
        (corpus / str(index)).write_bytes(data)
        target.read(corpus / str(index))  # a seed must be valid, and what it imports must not count as a hang
    (folder / "words").write_text("".join(f'"{word}"\n' for word in WORDS))

    def read(data: bytes) -> None:
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            target.read(path)

    options = {
        "max_total_time": seconds,
        "seed": seed,
        "timeout": SECONDS_PER_FILE,
        "rss_limit_mb": MEGABYTES,
        "dict": folder / "words",
        "artifact_prefix": FINDINGS / f"{name}-",
    }
    atheris.Setup([name, str(corpus), *(f"-{key}={value}" for key, value in options.items())], read)
    atheris.Fuzz()


def survives(name: str, seconds: int, seed: int) -> bool:
    """Fuzzes one target in a process of its own, and prints the outcome."""
    with tempfile.TemporaryDirectory() as folder:
        process = multiprocessing.Process(target=fuzz, args=(name, seconds, seed, Path(folder)))
        process.start()
        process.join()
        lines = Path(folder, "log").read_text(errors="replace").splitlines()
    done = [line for line in lines if re.match(r"Done \d+ runs", line)]
    if process.exitcode == 0 and done:
        print(f"{name}: {done[-1]}", flush=True)
        return True
    print(
        f"{name}: FAILED", *[line for line in lines if not line.startswith(("#", "INFO"))][-40:], sep="\n", flush=True
    )
    return False


def main() -> None:
    parser = argparse.ArgumentParser("scripts/fuzz", description=__doc__, epilog=f"Failing files go to {FINDINGS}.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--minutes", type=float, default=10, help="for all targets together (default: 10)")
    parser.add_argument("--seed", type=int, default=1, help="of the random changes; 0 draws one (default: 1)")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.targets) - set(TARGETS)):
        parser.error(f"there is no target {', '.join(unknown)}: choose from {', '.join(TARGETS)}")
    if not 0 < arguments.minutes < 1e6:
        parser.error("--minutes must be a positive number")
    names = arguments.targets or TARGETS
    FINDINGS.mkdir(parents=True, exist_ok=True)
    seconds = max(1, round(60 * arguments.minutes / len(names)))
    outcomes = [survives(name, seconds, arguments.seed) for name in names]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
