"""Optional: a sensor's equations as machine code, built by the system's C compiler and kept in a cache."""

import hashlib
import logging
import os
import platform
import shlex
import shutil
import stat
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca

from softgauge_estimators.sensor.sensor import Sensor

log = logging.getLogger(__name__)

# Without contraction into fused multiply-adds, every operation rounds as it does in CasADi's interpreter.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC")
_MOST_OPERATIONS = 30_000
"""A longer formula would keep the compiler busy for minutes, so it stays as it is."""
_PATIENCE = 300


class _CompileError(Exception):
    pass


def compile_sensors(sensors: Iterable[Sensor], cache: Path | None = None) -> bool:
    """Speed up these sensors and their twins. If that cannot be done, log why once and return False.

    `cache` is a folder for the libraries; by default one among the user's caches.
    """
    systems = dict.fromkeys(sensor.system for sensor in sensors)
    kernels = [kernel for system in systems for kernel in system.hot_kernels if not kernel.is_compiled]
    try:
        if os.name != "posix":
            raise _CompileError("it needs Linux or another POSIX system")
        folder = _private_folder(cache)
        with TemporaryDirectory(prefix="softgauge-") as scratch:
            for kernel in kernels:
                if kernel.function.n_instructions() <= _MOST_OPERATIONS:
                    kernel.run_on(_compiled(kernel.function, folder or Path(scratch)))
    except (_CompileError, OSError) as error:
        log.warning("running without compilation, which changes no result: %s", error)
        return False
    if not folder:
        log.warning("compiled afresh: the cache is not a folder that this user, and no other, can write")
    return True


def _compiled(function: Any, folder: Path) -> Any:
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    code = generator.dump()
    key = _digest("\n".join([sys.platform, platform.machine(), *platform.libc_ver(), *_FLAGS, code]).encode())
    library = next(filter(_is_sound, folder.glob(f"{key}-*.so")), None) or _build(code, key, folder)
    try:
        return ca.external(function.name(), str(library))
    except RuntimeError:
        raise _CompileError(f"{library} cannot be loaded; is its file system mounted noexec?") from None


def _build(code: str, key: str, folder: Path) -> Path:
    """The library appears whole or not at all, so any number of processes may build it at once."""
    compiler = _compiler()
    with TemporaryDirectory(prefix="building-", dir=folder) as scratch:
        source, built = Path(scratch, "kernel.c"), Path(scratch, "kernel.so")
        source.write_text(code)
        command = [*compiler, *_FLAGS, str(source), "-o", str(built), "-lm"]
        try:
            done = subprocess.run(command, capture_output=True, timeout=_PATIENCE, check=False)
        except subprocess.TimeoutExpired:
            raise _CompileError(f"{compiler[0]} took more than {_PATIENCE} s") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise _CompileError(f"{compiler[0]} failed: {said or f'exit status {done.returncode}'}")
        built.chmod(0o700)
        return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")


def _compiler() -> list[str]:
    try:
        chosen = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise _CompileError(f"CC is not a command: {error}") from None
    candidates = [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]
    for command in candidates:
        if shutil.which(command[0]):
            return command
    raise _CompileError(f"there is no C compiler (looked for {', '.join(each[0] for each in candidates)})")


def _private_folder(cache: Path | None) -> Path | None:
    """The cache, unless somebody else could put a library there: loading one runs it."""
    with suppress(OSError, RuntimeError):  # no home folder, or a read-only one
        cache = cache or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "softgauge")
        for each in (cache.parent, cache):
            each.mkdir(0o700, parents=True, exist_ok=True)
        cache = cache.resolve()
        above = [parent.stat() for parent in cache.parents]
        # In a sticky folder, such as /tmp, nobody can move another's entry aside.
        guarded = all(_is_ours(each, sticky_will_do=True) for each in above)
        if guarded and _is_ours(cache.stat()) and os.access(cache, os.W_OK):
            return cache
    return None


def _is_sound(library: Path) -> bool:
    """Its name holds the digest of its content. Loading one that a power cut has left torn would crash."""
    status = library.lstat()
    ours = stat.S_ISREG(status.st_mode) and _is_ours(status)
    return ours and library.stem.endswith(f"-{_digest(library.read_bytes())}")


def _is_ours(status: os.stat_result, *, sticky_will_do: bool = False) -> bool:
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    excused = sticky_will_do and status.st_mode & stat.S_ISVTX
    return status.st_uid in (0, os.geteuid()) and bool(not shared or excused)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
