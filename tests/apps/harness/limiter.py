"""Flask-Limiter: a Flask server in each region, and HTTP clients that share one limit."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from http import HTTPStatus

from .run import PROGRAMS, Failure, Run
from .stores import EUROPE, REGIONS

CHECK_CLIENTS = 9
CHECK_HITS = 90
CHECK_LIMIT = 50
UNREACHABLE_LIMIT = 1_000_000
MEASURE_SECONDS = 8


@dataclass
class RateLimiter:
    strategy: str
    unit = "HTTP client, one hit at a time"

    @property
    def name(self) -> str:
        return self.strategy

    async def check(self, run: Run, ports: Sequence[int]) -> None:
        servers = await self._start_servers(run, ports, CHECK_LIMIT)
        replies = start_clients(run, servers, CHECK_CLIENTS, CHECK_HITS // CHECK_CLIENTS)
        await run.wait_for("hits answered", replies.total, CHECK_HITS)
        run.require_no_errors()
        expected = {"OK": CHECK_LIMIT, "TOO_MANY_REQUESTS": CHECK_HITS - CHECK_LIMIT}
        if replies != expected:
            raise Failure(f"expected the replies {expected}, and got {dict(replies)}")

    async def measure(self, run: Run, ports: Sequence[int], worker_count: int) -> float:
        """Hits a second. All are admitted, since a refusal need not write and so costs less."""
        servers = await self._start_servers(run, ports, UNREACHABLE_LIMIT)
        replies = start_clients(run, servers, worker_count, UNREACHABLE_LIMIT // worker_count)
        # The first hits also connect to the store and load a script.
        await run.wait_for("hits answered", replies.total, 3 * worker_count)
        began, hits_before = time.monotonic(), replies.total()
        while time.monotonic() - began < MEASURE_SECONDS:
            await run.pause()
        rate = (replies.total() - hits_before) / (time.monotonic() - began)

        if set(replies) != {"OK"}:
            raise Failure(f"expected every hit to be admitted, and got {dict(replies)}")
        if rate == 0:
            raise Failure(f"no hit was answered in {MEASURE_SECONDS} s")
        return rate

    async def _start_servers(self, run: Run, ports: Sequence[int], limit: int) -> list[int]:
        """Returns each region's HTTP port. A window opens at its first hit, and outlasts the run."""
        command = [sys.executable, str(PROGRAMS / "limiter_app.py"), self.strategy, f"{limit}/day"]
        # One at a time, so that the journal has the ports in the order of the regions.
        for started, (region, port) in enumerate(zip(REGIONS, ports, strict=True), start=1):
            run.start_program(f"flask-{region}", command, port)
            await run.wait_for("servers that listen", lambda: run.count("listening"), started)
        return [port for [port] in run.events("listening")]


def start_clients(run: Run, servers: Sequence[int], count: int, hits_each: int) -> Counter[str]:
    """Spreads clients over the regions, from Europe on. Returns a live tally of their replies."""
    replies: Counter[str] = Counter()

    async def client(port: int) -> None:
        for _ in range(hits_each):
            reply = await hit(port)
            replies[reply] += 1

    for index in range(count):
        task = asyncio.create_task(client(servers[(EUROPE + index) % len(servers)]))
        run.callback(task.cancel)
    return replies


async def hit(port: int) -> str:
    """The name of the reply's status, or of what went wrong."""
    try:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with closing(writer):
            writer.write(b"GET / HTTP/1.0\r\n\r\n")
            response = await reader.read()
    except OSError as error:
        return type(error).__name__
    return HTTPStatus(int(response.split()[1])).name if response else "no reply"
