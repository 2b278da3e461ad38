"""redis-py with its default settings, against two regions: redis_py.py URL URL"""

import asyncio
import sys
import time

import limits
import redis
from channels_redis.core import RedisChannelLayer
from redis.cache import CacheConfig

here, there = (redis.Redis.from_url(url) for url in sys.argv[1:3])

lock = here.lock("py:lock", timeout=30)
assert lock.acquire()
assert not there.lock("py:lock").acquire(blocking=False)
assert lock.extend(30)
lock.release()
with there.lock("py:lock", blocking_timeout=10):
    assert here.exists("py:lock")

pipeline = here.pipeline().hset("py:hash", mapping={"a": 1}).zadd("py:zset", {"m": 1.5})
assert pipeline.execute() == [1, 1]
pipeline = there.pipeline(transaction=False).hgetall("py:hash").zscore("py:zset", "m")
assert pipeline.execute() == [{b"a": b"1"}, 1.5]

attempts = []


def double(pipe):
    attempts.append(int(pipe.get("py:number")))
    if len(attempts) == 1:
        there.incr("py:number")
    pipe.multi()
    pipe.set("py:number", attempts[-1] * 2)


here.set("py:number", 20)
here.transaction(double, "py:number")
assert (attempts, there.get("py:number")) == ([20, 21], b"42")
assert here.info()["role"] == "master"
assert here.command()["get"]["arity"] == 2

# Client-side caching: a write in the other region reaches the cache.
caching = redis.Redis.from_url(sys.argv[1], protocol=3, cache_config=CacheConfig())
there.set("py:cached", "old")
assert [caching.get("py:cached") for _ in range(3)] == [b"old"] * 3
there.set("py:cached", "new")
deadline = time.monotonic() + 30
while caching.get("py:cached") != b"new":
    assert time.monotonic() < deadline

# Both of these clear their keys with KEYS in a script.
storage = limits.storage.storage_from_string(sys.argv[1])
assert [storage.incr(name, 600) for name in "aab"] == [1, 2, 1]
assert storage.reset() == 2


async def flush_channels():
    layer = RedisChannelLayer(hosts=[sys.argv[2]])
    await layer.send("room", {"type": "hello"})
    assert here.keys("asgi*")
    await layer.flush()
    assert not here.keys("asgi*")


asyncio.run(flush_channels())
