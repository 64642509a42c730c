"""From the command line's files and folders to runs, each with its own values and samples."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from softgauge_drivers.historian.packing import NOT_DATA
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

_DATA_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".prn", ".lvm", ".log", ".parquet", ".pq"),
    *(".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".bz2", ".xz", ".zip"),
}


@dataclass
class RunFiles:
    """Files that are merged on one time axis."""

    name: str
    paths: list[Path]
    values: dict[str, str] = field(default_factory=dict)
    """Initial values, parameters and constant signals, by name."""
    samples: list[Path] = field(default_factory=list)


def find_runs(
    data: Sequence[Path], *, each: bool = False, values: Sequence[str] = (), samples: Sequence[str] = ()
) -> list[RunFiles]:
    """A folder is one run, and so are all loose files together; with `each`, every file is one.

    `values` are `[RUN:]NAME=VALUE` and `samples` are `[RUN:]FILE`.
    """
    data = list(dict.fromkeys(data))
    folders = {path: _data_files(path) for path in data if path.is_dir()}
    lab = {Path(part).resolve() for text in samples for part in (text, text.partition(":")[2])}
    folders = {
        folder: [path for path in paths if path.resolve() not in lab] for folder, paths in folders.items()
    }
    if empty := [folder for folder, paths in folders.items() if not paths]:
        raise InputError(f"there are no data files in the folder {empty[0]}")
    loose = [path for path in data if path not in folders]
    if each:
        groups = {path: [path] for given in data for path in folders.get(given, [given])}
    else:
        groups = ({loose[0]: loose} if loose else {}) | folders
    runs = dict(zip(_names(list(groups)), groups.values(), strict=True))
    if len(runs) < len(groups):
        raise InputError("two runs would have the same name; rename a file or a folder")
    found = {name: RunFiles(name, paths) for name, paths in runs.items()}
    # What is said of one run wins over what is said of all.
    for text in sorted(values, key=lambda text: ":" in text.partition("=")[0]):
        target, _, value = text.partition("=")
        run, _, name = target.rpartition(":")
        if not name.strip() or not value.strip():
            raise InputError(f"--set {text}: write NAME=VALUE, or RUN:NAME=VALUE for one run")
        if run and run not in found:
            raise InputError(f"--set {text}: {unknown('run', run, found)}")
        for chosen in [found[run]] if run else found.values():
            chosen.values[name.strip()] = value.strip()
    for text in samples:
        run, _, path = text.partition(":")
        for chosen in [found[run]] if path and run in found else found.values():
            chosen.samples.append(Path(path if path and run in found else text))
    return list(found.values())


def _data_files(folder: Path) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _DATA_SUFFIXES
        and path.is_file()
        and not path.name.lower().startswith(NOT_DATA)
    )


def _names(paths: list[Path]) -> Iterator[str]:
    """The last part of each path, and the part before it where that is needed to tell two apart."""
    short = [
        path.resolve().name if path.is_dir() else Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem
        for path in paths
    ]
    counts = Counter(short)
    for path, name in zip(paths, short, strict=True):
        yield name if counts[name] == 1 else f"{path.resolve().parent.name}-{name}"
