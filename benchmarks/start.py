"""What the commands do before they do anything: what `--help` imports, and whether `check` opens a socket."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import Line, duration, sized
from benchmarks.processes import cost

HEAVY = {"numpy", "scipy", "casadi", "pandas", "polars", "matplotlib", "pint", "pydantic"}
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
    """--help imports no numerical or protocol library, and check starts no server."""

    def best(*arguments):
        return duration(min(cost("softgauge", *arguments).cpu for _ in range(sized(size, 1, 1, 3))))

    heavy, _ = watched("--help")
    imported = f"imports {', '.join(heavy) or 'none'}"
    yield Line(
        "`softgauge --help`", best("--help"), "", imported, "no numerical or protocol library", not heavy
    )
    with TemporaryDirectory() as folder:
        config = Path(folder, "plant.toml")
        config.write_bytes(subprocess.check_output([sys.executable, "-m", "softgauge", "init", "cstr"]))
        _, sockets = watched("check", config)
        opened = f"{len(sockets)} sockets bound or connected"
        yield Line("`softgauge check`", best("check", config), "", opened, "no server", not sockets)
