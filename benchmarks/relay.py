"""A TCP relay on loopback whose replies can be lost, delayed or damaged."""

import asyncio
from contextlib import suppress


class Relay:
    """`spoil`, while it is set, is awaited with each piece of a reply and returns what to pass on."""

    def __init__(self, url):
        self._scheme, _, self._port = url.rpartition(":")
        self.spoil = None

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.url = f"{self._scheme}:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _connect(self, from_client, to_client):
        with suppress(OSError, asyncio.CancelledError):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", int(self._port))
            await asyncio.gather(
                self._forward(from_client, to_server, are_replies=False),
                self._forward(from_server, to_client, are_replies=True),
            )
        to_client.close()

    async def _forward(self, reader, writer, *, are_replies):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(await self.spoil(data) if self.spoil and are_replies else data)
        writer.close()
