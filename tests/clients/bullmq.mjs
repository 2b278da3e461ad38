// BullMQ with its default settings. The producer is at the first URL, and the worker at the second.
import assert from "node:assert/strict";
import { once } from "node:events";
import { Queue, QueueEvents, Worker } from "bullmq";

const JOBS = 600;
const DELAY_MS = 1000;

const [here, there] = process.argv.slice(2, 4).map((text) => {
  const { hostname, port } = new URL(text);
  return { host: hostname, port: Number(port) };
});
setTimeout(() => assert.fail("the jobs have not all run"), 120_000).unref();

const runs = new Map();
async function square(job) {
  runs.set(job.id, [...(runs.get(job.id) ?? []), Date.now()]);
  if (job.name === "flaky" && job.attemptsMade < 2) throw new Error("not yet");
  return job.data.number ** 2;
}

const queue = new Queue("squares", { connection: here });
const events = new QueueEvents("squares", { connection: here });
const worker = new Worker("squares", square, { connection: there, concurrency: 64 });
for (const part of [queue, events, worker]) part.on("error", assert.ifError);
await Promise.all([events.waitUntilReady(), once(worker, "drained")]);

const addedAt = Date.now();
const delayed = await queue.add("delayed", { number: 3 }, { delay: DELAY_MS });
const flaky = await queue.add("flaky", { number: 4 }, { attempts: 3, backoff: 100 });
assert.deepEqual(await Promise.all([delayed, flaky].map((job) => job.waitUntilFinished(events))), [9, 16]);
assert.ok(runs.get(delayed.id)[0] >= addedAt + DELAY_MS);
assert.equal(runs.get(flaky.id).length, 3);

runs.clear();
const results = new Map();
const allCompleted = new Promise((resolve) => {
  events.on("completed", ({ jobId, returnvalue }) => {
    if (results.set(jobId, returnvalue).size === JOBS) resolve();
  });
});
const jobs = await queue.addBulk(Array.from({ length: JOBS }, (_, number) => ({ name: "plain", data: { number } })));
await allCompleted;
const seconds = (Date.now() - Math.min(...[...runs.values()].flat())) / 1000;
await Promise.all([queue.close(), events.close(), worker.close()]);
for (const job of jobs) {
  assert.deepEqual([runs.get(job.id).length, results.get(job.id)], [1, job.data.number ** 2]);
}
console.log(`${(JOBS / seconds).toFixed(0)} jobs a second`);
