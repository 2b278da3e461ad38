// ioredis, node-redis and three libraries on top of them, with their default settings, against two
// regions: node node.mjs URL URL
import assert from "node:assert/strict";
import { once } from "node:events";
import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import Redis from "ioredis";
import { RateLimiterRedis } from "rate-limiter-flexible";
import { createClient } from "redis";
import Redlock from "redlock";

const urls = process.argv.slice(2);
const ioredis = urls.map((url) => new Redis(url));
const nodeRedis = await Promise.all(urls.map((url) => createClient({ url }).connect()));

assert.deepEqual(await ioredis[0].multi().set("js:a", 1).sadd("js:b", "x").exec(), [[null, "OK"], [null, 1]]);
assert.deepEqual(await nodeRedis[1].multi().get("js:a").sMembers("js:b").exec(), ["1", ["x"]]);

// A session that begins in one region goes on in the other.
const servers = nodeRedis.map((client) => {
  const store = new RedisStore({ client });
  return express()
    .use(session({ store, secret: "test", resave: false, saveUninitialized: false }))
    .get("/", (request, response) => response.json((request.session.visits = (request.session.visits ?? 0) + 1)))
    .listen(0, "127.0.0.1");
});
await Promise.all(servers.map((server) => once(server, "listening")));
let cookie = "";
for (const visit of [1, 2, 3, 4]) {
  const response = await fetch(`http://127.0.0.1:${servers[visit % 2].address().port}`, { headers: { cookie } });
  cookie ||= response.headers.get("set-cookie").split(";")[0];
  assert.equal(await response.json(), visit);
}

// Both regions draw on one allowance.
const limiters = ioredis.map((storeClient) => new RateLimiterRedis({ storeClient, points: 10, duration: 600 }));
const draws = await Promise.allSettled(Array.from({ length: 30 }, (_, n) => limiters[n % 2].consume("user")));
assert.equal(draws.filter((draw) => draw.status === "fulfilled").length, 10);
assert.ok(draws.every((draw) => !(draw.reason instanceof Error)));

// Only one region at a time holds the lock.
await Promise.all(
  ioredis.map(async (client) => {
    const redlock = new Redlock([client], { retryCount: 100 });
    for (let turn = 0; turn < 3; turn++) {
      await redlock.using(["js:lock"], 10_000, async () => client.set("js:count", Number(await client.get("js:count")) + 1));
    }
  }),
);
assert.equal(await nodeRedis[0].get("js:count"), "6");
process.exit(0);
