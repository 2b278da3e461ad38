"""Job queues, with the producer in the US and the workers in Europe.

Every queue's program has the same parts. The producer takes a number of threads as its argument,
enqueues a job for each number on its input, and reads the results when the input ends. The job
squares its number. They record `ready`, `enqueued N`, `ran N` and `result N SQUARE` in the journal.
Given `bulk N` instead, Celery's and Sidekiq's producers only enqueue N jobs.
"""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .processes import Process
from .run import Failure, Run
from .stores import EUROPE, US

CHECK_JOBS = 30
CHECK_WORKERS = 3
PRODUCER_THREADS = 24
BACKLOG_PER_WORKER = 12
WARM_UP_SECONDS = 5
MEASURE_SECONDS = 20


@dataclass
class JobQueue:
    name: str
    unit: str
    producer: Sequence[str]
    # "{name}" in it becomes a name for the worker.
    worker: Sequence[str]
    # Arguments that make a worker process the unit that is measured.
    measured_worker_arguments: Sequence[str] = ()

    async def check(self, run: Run, ports: Sequence[int]) -> None:
        producer, workers = await self._start(run, ports, CHECK_WORKERS, worker_arguments=())
        for number in range(CHECK_JOBS):
            producer.send_line(str(number))
        run.allow_exit(producer)
        producer.close_input()
        await run.wait_for("jobs that have run", lambda: len(runs_by_job(run)), CHECK_JOBS)
        await run.wait_for("results read", lambda: run.count("result"), CHECK_JOBS)

        # A worker finishes what it holds before it exits, so a second delivery shows by then.
        for worker in workers:
            run.allow_exit(worker)
            worker.ask_to_stop()
        await run.require_clean_exits([producer, *workers])
        require_no_repeats(run)
        results = sorted(run.events("result"))
        if results != [[number, number * number] for number in range(CHECK_JOBS)]:
            raise Failure(f"the producer read wrong squares: {results}")

    async def measure(self, run: Run, ports: Sequence[int], worker_count: int) -> float:
        """Jobs a second, while the producer keeps a short backlog topped up."""
        producer, _ = await self._start(run, ports, worker_count, self.measured_worker_arguments)
        sent = 0

        async def keep_busy(seconds: float) -> list[int]:
            """Returns samples of the number of jobs that were waiting."""
            nonlocal sent
            backlogs = []
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                ran = run.count("ran")
                while sent < ran + BACKLOG_PER_WORKER * worker_count:
                    producer.send_line(str(sent))
                    sent += 1
                backlogs.append(run.count("enqueued") - ran)
                await run.pause()
            return backlogs

        await keep_busy(WARM_UP_SECONDS)
        began, ran_before = time.monotonic(), run.count("ran")
        backlogs = await keep_busy(MEASURE_SECONDS)
        rate = (run.count("ran") - ran_before) / (time.monotonic() - began)

        require_no_repeats(run)
        if rate == 0:
            raise Failure(f"no job ran in {MEASURE_SECONDS} s")
        if sum(backlog <= 0 for backlog in backlogs) > len(backlogs) / 10:
            raise Failure(f"the queue ran dry, so {rate:.1f} a second is the producer's pace")
        return rate

    async def _start(
        self, run: Run, ports: Sequence[int], worker_count: int, worker_arguments: Sequence[str]
    ) -> tuple[Process, list[Process]]:
        producer = run.start_program("producer", [*self.producer, str(PRODUCER_THREADS)], ports[US])
        workers = self.start_workers(run, ports[EUROPE], worker_count, worker_arguments)
        await run.wait_for("processes that are ready", lambda: run.count("ready"), worker_count + 1)
        return producer, workers

    def start_workers(
        self, run: Run, port: int, worker_count: int, worker_arguments: Sequence[str]
    ) -> list[Process]:
        workers = []
        for index in range(worker_count):
            name = f"worker-{index}"
            command = [word.replace("{name}", name) for word in self.worker]
            workers.append(run.start_program(name, [*command, *worker_arguments], port))
        return workers


def runs_by_job(run: Run) -> Counter[int]:
    return Counter(number for [number] in run.events("ran"))


def require_no_repeats(run: Run) -> None:
    if repeated := [number for number, runs in runs_by_job(run).items() if runs > 1]:
        raise Failure(f"jobs ran more than once: {sorted(repeated)}")
