"""RQ with its default settings. The producer is at the first URL, and the worker at the second."""

import sys

from redis import Redis
from rq import Queue, Worker

here, there = (Redis.from_url(url) for url in sys.argv[1:3])

queue = Queue(connection=here)
jobs = [queue.enqueue("math.factorial", number) for number in range(5)]
failing = queue.enqueue("math.factorial", -1)
assert Worker(["default"], connection=there).work(burst=True, logging_level="CRITICAL")

assert [job.return_value() for job in jobs] == [1, 1, 2, 6, 24]
assert [len(job.results()) for job in jobs] == [1] * len(jobs)
assert "ValueError" in failing.latest_result().exc_string
assert queue.failed_job_registry.get_job_ids() == [failing.id]
print("each ran once")
