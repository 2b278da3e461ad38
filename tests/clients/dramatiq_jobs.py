"""Dramatiq. The producer is at the first URL, and the worker at the second."""

import sys
import time

import dramatiq
from dramatiq.brokers.redis import RedisBroker

JOBS = 30

# Its maintenance, which lists keys from a script, runs on one call in a thousand unless told to.
ALWAYS = 1_000_000
producer = RedisBroker(url=sys.argv[1])
dying = RedisBroker(url=sys.argv[1], maintenance_chance=0)
consumer = RedisBroker(url=sys.argv[2], maintenance_chance=ALWAYS, heartbeat_timeout=5000)
runs = []


def record(number):
    runs.append(number)


dramatiq.actor(record, broker=consumer)
send = dramatiq.actor(record, broker=producer).send

# A worker takes the first message and is never heard of again, so only maintenance can return it.
send(0)
assert next(dying.consume("default")).args == (0,)
for number in range(1, JOBS):
    send(number)

worker = dramatiq.Worker(consumer)
worker.start()
deadline = time.monotonic() + 100
while len(runs) < JOBS and time.monotonic() < deadline:
    time.sleep(0.1)
worker.stop()
assert sorted(runs) == list(range(JOBS)), runs
print("each ran once")
