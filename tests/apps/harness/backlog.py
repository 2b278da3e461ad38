"""The --backlog mode: how fast workers take jobs from a long queue, against a short one.

The app's own producer enqueues the jobs on a nearby Redis, from where they are copied in bulk.
"""

import asyncio
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from .measure import print_row
from .queues import JobQueue, require_no_repeats
from .run import STALL_SECONDS, Failure, Run
from .stores import EUROPE, US, DistantRedis, Pando

SHORT_BACKLOG = 300
JOBS_PER_COMMAND = 2000
POLL_SECONDS = 0.01


@dataclass
class Backlog:
    queue_key: bytes
    jobs: int
    workers: int


BACKLOGS = {
    "sidekiq": Backlog(b"queue:default", jobs=200_000, workers=2),
    "celery": Backlog(b"celery", jobs=50_000, workers=4),
}


async def call(port: int, *arguments: bytes) -> list[bytes]:
    """Returns the strings of a reply that is an array, and none for a number or a status."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with closing(writer):
        writer.write(b"*%d\r\n" % len(arguments))
        writer.writelines(b"$%d\r\n%s\r\n" % (len(it), it) for it in arguments)
        head = await reader.readline()
        if not head.startswith((b"*", b":", b"+")):
            raise Failure(f"{arguments[0]!r} gave {head!r}")
        strings = []
        for _ in range(int(head[1:]) if head.startswith(b"*") else 0):
            length = int((await reader.readline())[1:])
            strings.append((await reader.readexactly(length + 2))[:-2])
        return strings


async def make_jobs(app: JobQueue, backlog: Backlog) -> list[bytes]:
    """The oldest first."""
    async with Run() as run:
        [port] = await DistantRedis([0]).start(run)
        producer = run.start_program("producer", [*app.producer, "bulk", str(backlog.jobs)], port)
        run.allow_exit(producer)
        await run.wait_for("jobs enqueued", run.journal_lines, backlog.jobs)
        await run.require_clean_exits([producer])
        return (await call(port, b"LRANGE", backlog.queue_key, b"0", b"-1"))[::-1]


async def enqueue(port: int, key: bytes, jobs: Sequence[bytes]) -> None:
    for first in range(0, len(jobs), JOBS_PER_COMMAND):
        await call(port, b"LPUSH", key, *jobs[first : first + JOBS_PER_COMMAND])


async def time_jobs(run: Run, lines_at_the_end: int) -> float:
    """Jobs a second from now on. It leaves the logs alone, since reading them takes time."""
    began, lines_before = time.monotonic(), run.journal_lines()
    lines, changed_at = lines_before, began
    while lines < lines_at_the_end:
        await asyncio.sleep(POLL_SECONDS)
        if run.journal_lines() > lines:
            lines, changed_at = run.journal_lines(), time.monotonic()
        elif time.monotonic() - changed_at > STALL_SECONDS:
            run.require_no_errors()
            raise Failure(f"no job has run for {STALL_SECONDS} s")
    return (lines - lines_before) / (changed_at - began)


async def pace(app: JobQueue, store: Pando, batches: Sequence[Sequence[bytes]], take: int) -> float:
    """Enqueues each batch in turn, and waits until `take` of its jobs have run."""
    backlog = BACKLOGS[app.name]
    async with Run() as run:
        ports = await store.start(run)
        app.start_workers(run, ports[EUROPE], backlog.workers, ["--concurrency=4"])
        await run.wait_for("workers that are ready", lambda: run.count("ready"), backlog.workers)
        seconds_a_job = 0.0
        for done, batch in enumerate(batches):
            # The workers find the whole batch at once.
            await enqueue(ports[US], b"next", batch)
            await call(ports[US], b"RENAME", b"next", backlog.queue_key)
            seconds_a_job += 1 / await time_jobs(run, backlog.workers + (done + 1) * take)
        run.require_no_errors()
        require_no_repeats(run)
        return len(batches) / seconds_a_job


async def measure_backlogs(apps: Sequence[JobQueue]) -> None:
    print_row(["app", "network", "backlog", "jobs timed", "a second", "with 300", "ratio"])
    print_row(["---"] * 7)
    for app in apps:
        jobs = await make_jobs(app, BACKLOGS[app.name])
        short = [jobs[first : first + SHORT_BACKLOG] for first in range(0, 6000, SHORT_BACKLOG)]
        # Across regions, a whole backlog would take hours.
        for network, store, rounds, timed in [
            ("no delay", Pando(has_delay=False), short, len(jobs)),
            ("three regions", Pando(), short[:1], SHORT_BACKLOG),
        ]:
            print(f"{app.name}, {network}", file=sys.stderr)
            usual = await pace(app, store, rounds, SHORT_BACKLOG)
            long = await pace(app, store, [jobs], timed)
            figures = [f"{len(jobs):,}", f"{timed:,}", f"{long:.1f}", f"{usual:.1f}"]
            print_row([app.name, network, *figures, f"{long / usual:.2f}x"])
