"""The apps, and how each is started."""

import os
import sys

from .limiter import RateLimiter
from .queues import JobQueue
from .run import PROGRAMS

App = JobQueue | RateLimiter

ARQ_PYTHON = os.environ["ARQ_PYTHON"]
SIDEKIQ_APP = str(PROGRAMS / "sidekiq_app.rb")

APPS: list[App] = [
    JobQueue(
        name="celery",
        unit="process, `--concurrency=1`",
        producer=[sys.executable, str(PROGRAMS / "celery_app.py")],
        worker=[sys.executable, "-m", "celery", "--app=celery_app", "worker", "--hostname={name}"],
        measured_worker_arguments=["--concurrency=1"],
    ),
    JobQueue(
        name="sidekiq",
        unit="process, `--concurrency=1`",
        producer=["ruby", SIDEKIQ_APP],
        worker=["sidekiq", "--require", SIDEKIQ_APP],
        measured_worker_arguments=["--concurrency=1"],
    ),
    JobQueue(
        name="arq",
        unit="process",
        producer=[ARQ_PYTHON, str(PROGRAMS / "arq_app.py")],
        worker=[ARQ_PYTHON, "-m", "arq", "arq_app.WorkerSettings"],
    ),
    RateLimiter("fixed-window"),
    RateLimiter("moving-window"),
    RateLimiter("sliding-window-counter"),
]
