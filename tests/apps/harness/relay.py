"""A TCP relay that puts a server on loopback at a distance."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress


@asynccontextmanager
async def delay_relay(server_port: int, round_trip_seconds: float) -> AsyncIterator[int]:
    """Yields the port at which the server seems to be that far away."""
    connections: list[asyncio.Task[None]] = []

    async def relay(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with closing(to_client):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", server_port)
            await asyncio.gather(
                forward(from_client, to_server, round_trip_seconds / 2),
                forward(from_server, to_client, round_trip_seconds / 2),
            )

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connections.append(asyncio.create_task(relay(reader, writer)))

    with closing(await asyncio.start_server(accept, "127.0.0.1", 0)) as listener:
        try:
            yield listener.sockets[0].getsockname()[1]
        finally:
            for connection in connections:
                connection.cancel()


async def forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    """Reading goes on while earlier bytes wait, so a pipeline pays the delay once."""
    in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def receive() -> None:
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                in_flight.put_nowait((time.monotonic() + delay, data))
        in_flight.put_nowait((time.monotonic() + delay, b""))

    async def deliver() -> None:
        with closing(writer), suppress(ConnectionError):
            while True:
                due, data = await in_flight.get()
                await asyncio.sleep(due - time.monotonic())
                if not data:
                    return
                writer.write(data)
                await writer.drain()

    await asyncio.gather(receive(), deliver())
