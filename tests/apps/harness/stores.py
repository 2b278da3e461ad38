"""The stores that an app can run on. Each run starts an empty one, with a port for each region."""

import asyncio
import os
import random
import socket
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from .relay import delay_relay
from .run import Failure, Run

# The sidecars of `pando dev`, in the order of their ports.
REGIONS = ("US", "Europe", "Japan")
US, EUROPE = 0, 1


@dataclass
class Pando:
    has_delay: bool = True
    name = "Pando"

    async def start(self, run: Run) -> list[int]:
        ports = free_ports(len(REGIONS))
        binary = f"{os.environ['PANDO_BIN']}/pando"
        command = [binary, "dev", f"--port={ports[0]}", "--data=data"]
        pando = run.start_server("pando", command if self.has_delay else [*command, "--no-delay"])
        await run.wait_for("Pando's start", lambda: "Pando is ready" in pando.log())
        return ports


@dataclass
class DistantRedis:
    """One Redis, which each region reaches through a relay."""

    round_trips_seconds: Sequence[float]
    name = "Redis"

    async def start(self, run: Run) -> list[int]:
        [port] = free_ports(1)
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        redis = run.start_server("redis", command)
        await run.wait_for("Redis's start", lambda: "Ready to accept connections" in redis.log())
        return [
            await run.enter_async_context(delay_relay(port, round_trip))
            for round_trip in self.round_trips_seconds
        ]


Store = Pando | DistantRedis


def free_ports(count: int) -> list[int]:
    """Consecutive ports, from below the range that the kernel gives to outgoing connections."""
    for first in random.sample(range(20000, 30000), 100):
        ports = list(range(first, first + count))
        try:
            with ExitStack() as probes:
                for port in ports:
                    probes.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return ports
    raise Failure(f"found no {count} consecutive free ports")


async def time_writes(store: Store) -> list[float]:
    """Each region's median time for an uncontended SET, in seconds."""
    async with Run() as run:
        return await asyncio.gather(*map(median_set_seconds, await store.start(run)))


async def median_set_seconds(port: int) -> float:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    durations = []
    with closing(writer):
        for attempt in range(11):
            began = time.monotonic()
            writer.write(f"SET probe:{port}:{attempt} value\r\n".encode())
            reply = await asyncio.wait_for(reader.readline(), timeout=30)
            if reply != b"+OK\r\n":
                raise Failure(f"an uncontended SET gave {reply!r}")
            durations.append(time.monotonic() - began)
    return statistics.median(durations)
