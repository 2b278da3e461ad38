"""A Celery app with Redis as broker and result backend. Run as a script, it is the producer."""

import os
import queue
import sys
import threading

from celery import Celery, signals
from journal import record

app = Celery("celery_app", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@signals.worker_ready.connect
def announce(**_):
    record("ready")


@app.task
def square(number):
    record("ran", number)
    return number * number


def produce(numbers):
    """Celery's result backend belongs to one thread, so each awaits the jobs that it sent."""
    results = {}
    for number in iter(numbers.get, None):
        results[number] = square.delay(number)
        record("enqueued", number)
    for number, result in results.items():
        record("result", number, result.get())


def main():
    numbers = queue.SimpleQueue()
    threads = [threading.Thread(target=produce, args=[numbers]) for _ in range(int(sys.argv[1]))]
    for thread in threads:
        thread.start()
    record("ready")
    for line in sys.stdin:
        numbers.put(int(line))
    for _ in threads:
        numbers.put(None)
    for thread in threads:
        thread.join()


def enqueue_in_bulk(count):
    for number in range(count):
        square.apply_async([number], ignore_result=True)
        record("enqueued", number)


if __name__ == "__main__":
    if sys.argv[1] == "bulk":
        enqueue_in_bulk(int(sys.argv[2]))
    else:
        main()
