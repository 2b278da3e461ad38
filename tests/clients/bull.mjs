// Bull with its default settings. The producer is at the first URL, and the worker at the second.
import assert from "node:assert/strict";
import Queue from "bull";

const JOBS = 40;

const [producer, worker] = process.argv.slice(2, 4).map((url) => new Queue("bull-squares", url));
for (const queue of [producer, worker]) queue.on("error", assert.ifError);
setTimeout(() => assert.fail("the jobs have not all run"), 110_000).unref();

const runs = new Map();
worker.process(8, async (job) => {
  runs.set(job.id, (runs.get(job.id) ?? 0) + 1);
  if (job.data.isFlaky && job.attemptsMade === 0) throw new Error("not yet");
  return job.data.number ** 2;
});

const flaky = await producer.add({ number: 4, isFlaky: true }, { attempts: 2, backoff: 100 });
const delayed = await producer.add({ number: 3 }, { delay: 500 });
const plain = await producer.addBulk(Array.from({ length: JOBS }, (_, number) => ({ data: { number } })));
for (const job of [flaky, delayed, ...plain]) {
  assert.equal(await job.finished(), job.data.number ** 2);
  assert.equal(runs.get(job.id), job === flaky ? 2 : 1);
}
await Promise.all([producer.close(), worker.close()]);
console.log("each ran once");
