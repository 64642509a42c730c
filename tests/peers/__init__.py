"""Starting the node-opcua programs in this folder. `npm ci` here installs what they need."""

import asyncio
import json
import os
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from tests.support import missing, tool

HERE = Path(__file__).parent


@asynccontextmanager
async def node_peer(script, home, **options):
    """Yields `ask(**request)`. A peer answers each JSON line with one, and ends with its input."""
    node = tool("node")
    if not (HERE / "node_modules" / "node-opcua").is_dir():
        missing("node-opcua: run `npm ci` in tests/peers")
    process = await asyncio.create_subprocess_exec(
        *(node, HERE / script, json.dumps({"home": str(home), **options})),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | {"XDG_CONFIG_HOME": str(home)},
    )

    async def ask(**request):
        process.stdin.write(json.dumps(request).encode() + b"\n")
        async for line in process.stdout:
            if line.startswith(b"answer "):  # the library prints too
                return json.loads(line.removeprefix(b"answer "))
        raise AssertionError(f"{script} ended")

    try:
        yield ask
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
