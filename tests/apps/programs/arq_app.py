"""An arq app. Run as a script, it is the producer."""

import asyncio
import os
import sys

from arq import create_pool
from arq.connections import RedisSettings
from journal import record

REDIS = RedisSettings.from_dsn(os.environ["REDIS_URL"])


async def announce(_context):
    record("ready")


async def square(_context, number):
    record("ran", number)
    return number * number


class WorkerSettings:
    functions = (square,)
    on_startup = announce
    redis_settings = REDIS


async def main():
    redis = await create_pool(REDIS)
    senders = asyncio.Semaphore(int(sys.argv[1]))
    input_ended = asyncio.Event()

    async def produce(number):
        async with senders:
            job = await redis.enqueue_job("square", number)
        record("enqueued", number)
        await input_ended.wait()
        record("result", number, await job.result())

    record("ready")
    async with asyncio.TaskGroup() as tasks:
        while line := await asyncio.to_thread(sys.stdin.readline):
            task = tasks.create_task(produce(int(line)))
            task.add_done_callback(report_failure)
        input_ended.set()
    await redis.aclose()


def report_failure(task):
    """The task group's own report waits for the thread that is blocked on the input."""
    if not task.cancelled() and task.exception():
        print(f"ERROR {task.exception()!r}", file=sys.stderr)


if __name__ == "__main__":
    asyncio.run(main())
