"""The command line."""

import argparse
import asyncio
import signal
import sys

from .apps import APPS
from .backlog import BACKLOGS, measure_backlogs
from .check import check
from .measure import measure
from .queues import JobQueue
from .run import Failure
from .stores import REGIONS, DistantRedis, Pando, Store, time_writes


def parse_arguments() -> argparse.Namespace:
    names = [app.name for app in APPS]
    parser = argparse.ArgumentParser(
        prog="check-apps.sh", description="Runs job queues and rate limiters across regions."
    )
    parser.add_argument("apps", nargs="*", metavar="APP", help=f"{', '.join(names)} (default: all)")
    parser.add_argument(
        "--measure", action="store_true", help="compare 1 worker with 8, on Pando and on Redis"
    )
    parser.add_argument(
        "--backlog",
        action="store_true",
        help="compare Sidekiq and Celery on a long queue and a short",
    )
    parser.add_argument(
        "--redis-only",
        type=float,
        metavar="MS",
        help="leave Pando out, and use Redis behind a round trip of this many milliseconds",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.apps) - set(names):
        parser.error(f"no app is named {', '.join(unknown)}; choose from {', '.join(names)}")
    return arguments


async def main(arguments: argparse.Namespace) -> bool:
    # Cancelling unwinds every run, which stops its processes.
    this_task = asyncio.current_task()
    assert this_task
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(stop_signal, this_task.cancel)

    apps = [app for app in APPS if app.name in arguments.apps or not arguments.apps]
    if arguments.backlog:
        await measure_backlogs(
            [it for it in apps if isinstance(it, JobQueue) and it.name in BACKLOGS]
        )
        return True
    store: Store = Pando()
    if arguments.redis_only is not None:
        store = DistantRedis([arguments.redis_only / 1000] * len(REGIONS))
    if not arguments.measure:
        return await check(apps, store)
    if isinstance(store, DistantRedis):
        return await measure(apps, [store])

    writes = await time_writes(store)
    times = [f"{region} {it * 1000:.0f} ms" for region, it in zip(REGIONS, writes, strict=True)]
    print(f"Pando's uncontended SET, and so the round trip to Redis: {', '.join(times)}.")
    return await measure(apps, [store, DistantRedis(writes)])


try:
    sys.exit(0 if asyncio.run(main(parse_arguments())) else 1)
except Failure as failure:
    sys.exit(f"FAILED: {failure}")
except asyncio.CancelledError:
    sys.exit("interrupted")
