"""The start of a command: its time, the libraries that it imports, and whether it opens a socket."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import Line, duration, sized
from benchmarks.processes import as_installed, cost

HEAVY = {"numpy", "scipy", "casadi", "pandas", "polars", "matplotlib", "pint", "pydantic", "llvmlite"}
HEAVY |= {"asyncua", "pymodbus", "serial", "fastapi", "uvicorn", "prometheus_client", "cryptography"}

_WATCHED = """
import json, sys
sockets = []
sys.addaudithook(lambda event, _: event in ("socket.bind", "socket.connect") and sockets.append(event))
from softgauge.cli import main
try:
    main(sys.argv[1:])
except SystemExit as end:
    if end.code:
        raise
print(json.dumps([sorted({name.partition(".")[0] for name in sys.modules}), sockets]))
"""


def watched(*arguments):
    """Runs a command. Returns the heavy libraries that it imported, and its binds and connects."""
    command = [sys.executable, "-c", _WATCHED, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    modules, sockets = json.loads(output.splitlines()[-1])
    return sorted(HEAVY.intersection(modules)), sockets


def start(size):
    """The whole of --help, of check, and of replay on a tiny file."""
    with TemporaryDirectory() as folder:
        config, data, out = (Path(folder, name) for name in ("plant.toml", "run.csv", "out.csv"))
        config.write_bytes(subprocess.check_output([sys.executable, "-m", "softgauge", "init", "cstr"]))
        cost("softgauge", "simulate", "cstr", "--duration", "2 min", "--out", data)
        installed = as_installed(folder)
        commands = {
            "`softgauge --help`": ["--help"],
            "`softgauge check`": ["check", config],
            "`softgauge replay`, 20 rows": ["replay", "cstr", data, "--out", out],
        }
        for work, arguments in commands.items():
            seconds = min(cost("softgauge", *arguments, **installed).cpu for _ in range(sized(size, 1, 2, 4)))
            libraries, sockets = watched(*arguments)
            imported = f"imports {', '.join(libraries) or 'no numerical or protocol library'}"
            yield Line(
                work, duration(seconds), "", imported, check=f"{len(sockets)} sockets", valid=not sockets
            )
