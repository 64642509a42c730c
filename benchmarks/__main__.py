"""Every benchmark as one command. It prints the table that docs/performance.md holds."""

import argparse
import os
import platform
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.measuring import HEADER

RACES = {
    "ekf": "steps",
    "sensor": "sensors",
    "run": "sensors",
    "mhe": "steps",
    "trays": "steps",
    "costs": "costs",
    "calibrate": "calibrations",
    "replay": "replays",
    "fleet": "service",
    "ticks": "service",
    "start": "start",
}
"""Each is a function of the size, in the module named here, that yields lines of the table."""
_ONLY_BY_NAME = {"costs", "calibrate"}
"""Each takes minutes, and is left out of the whole table."""
PEERS = ("filterpy", "do-mpc", "pandas", "jax")


def load(name):
    return getattr(import_module(f"benchmarks.{RACES[name]}"), name)


def extras():
    """The studies that are scripts of their own and print their own results."""
    folder = Path(__file__).parent
    scripts = (path for path in sorted(folder.glob("[a-z]*.py")) if '"__main__"' in path.read_text())
    return {path.stem: path.read_text().splitlines()[0].strip('"') for path in scripts}


def machine():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    versions = [f"{name} {metadata.version(name)}" for name in ("casadi", "llvmlite", "numpy", *PEERS)]
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, {platform.system()}, "
        f"load {os.getloadavg()[0]:.1f} at the start; "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )


def main(arguments=None):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the service sets it, and the peers are faster for it too
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default the whole table, and no extra")
    parser.add_argument("--short", action="store_true", help="fewer rounds, rows and seconds")
    parser.add_argument("--list", action="store_true", help="say what each name measures")
    options, studies = parser.parse_args(arguments), extras()
    if stray := [name for name in options.names if name not in RACES | studies]:
        parser.error(f"unknown benchmark {stray[0]!r}; choose from {', '.join(RACES | studies)}")
    try:
        setting = machine()
    except metadata.PackageNotFoundError as error:
        parser.error(f"{error.name} is missing: pip install -e '.[benchmarks]'")
    if options.list:
        described = {name: load(name).__doc__ for name in RACES}
        for name, text in (described | {name: f"Extra. {text}" for name, text in studies.items()}).items():
            print(f"{name:16}{text}")
        return 0
    failed = False
    wanted = options.names or [name for name in RACES if name not in _ONLY_BY_NAME]
    if races := [name for name in wanted if name in RACES]:
        print(f"{setting}\n\n| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|", flush=True)
    for name in races:
        for line in load(name)("short" if options.short else "full"):
            print(f"| {' | '.join(line.cells())} |", flush=True)
            failed |= not line.valid or (line.met is not None and not line.met)
    for name in (name for name in options.names if name in studies):
        print(f"\n{name}:", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
