"""Building a shared library from the package's headers, once for a machine."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]

FLAGS = "-std=c++17", "-O2", "-shared", "-fPIC", "-ffp-contract=fast", "-fno-math-errno"
TUNINGS = ("-march=native", "-fopenmp"), ("-mcpu=native", "-fopenmp"), ("-march=native",), ()
"""Further flags, of which the first that the compiler takes are used."""


def cxx_compiler() -> str | None:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default))


def built_library(source: str, folder: Path) -> Path:
    """From `folder`, where it is built unless it is there. Its name ends in its checksum, as a damaged one would crash.

    Raises:
        OSError: If it cannot be built.
    """
    stem = _checksum((source + _surroundings()).encode())
    for path in folder.glob(f"{stem}-*.so"):
        if path.stem.endswith(_checksum(path.read_bytes())):
            return path
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other processes may be building the same
        _compile(source, path := Path(scratch, "library.so"))
        return path.replace(folder / f"{stem}-{_checksum(path.read_bytes())}.so")


def _compile(source: str, path: Path) -> None:
    for tuning in TUNINGS:
        command = [str(cxx_compiler()), *FLAGS, *tuning, f"-I{PACKAGE}", "-o", str(path), "-x", "c++", "-"]
        outcome = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
        if outcome.returncode == 0:
            return
    raise OSError(next((line for line in outcome.stderr.splitlines() if "error" in line), "the compiler failed"))


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


@cache
def _surroundings() -> str:
    """All else that a library depends on. The nodes of a cluster may share a cache, but not a kind of processor."""
    if (info := Path("/proc/cpuinfo")).exists():
        processor = {line for line in info.read_text().splitlines() if line.startswith(("flags", "Features"))}
    else:
        processor = {platform.node()}
    headers = [header.read_text() for header in sorted(PACKAGE.rglob("*.h"))]
    return repr([platform.machine(), platform.libc_ver(), sorted(processor), cxx_compiler(), FLAGS, headers])
