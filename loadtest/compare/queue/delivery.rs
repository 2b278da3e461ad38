//! How soon a job reaches an idle worker in another region.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::popped_job;
use crate::compare::Bench;
use crate::compare::connection::{Connection, PATIENCE, Pipeline};
use crate::compare::samples::{Baseline, MEDIAN, Samples};
use crate::compare::sheet::Sheet;
use crate::load::{Address, block_on};

/// Before each job, so that the sidecars have let go of the queue.
const QUIET: Duration = Duration::from_secs(2);

/// Enqueues a job on the keys that start with a prefix.
type Enqueue = fn(&str, u64) -> Pipeline;

/// With the number of writes that the delivery may take.
const FORMS: [(&str, Enqueue, f64); 2] = [
    ("LPUSH", |prefix, job| Pipeline::of([format!("LPUSH {prefix}default {job}")]), 2.0),
    ("MULTI", enqueue_in_a_transaction, 3.0),
];

fn enqueue_in_a_transaction(prefix: &str, job: u64) -> Pipeline {
    Pipeline::multi([
        format!("LPUSH {prefix}default {job}"),
        format!("SADD {prefix}queues default"),
        format!("HSET {prefix}job:{job} id {job}"),
    ])
}

/// Every region sends to every other, on queues of their own. A time counts for the worker's region.
pub fn to_idle_workers(
    bench: &Bench,
    sheet: &mut Sheet,
    addresses: &[Address],
    baseline: &Baseline,
) -> Result<()> {
    let samples = FORMS.map(|(name, ..)| Samples::new(format!("delivery after {name}"), addresses));
    let end = Instant::now() + bench.long_timing().measured;
    let mut pairs = Vec::new();
    for ((_, enqueue, _), samples) in FORMS.into_iter().zip(&samples) {
        for (region, worker) in addresses.iter().enumerate() {
            for producer in addresses.iter().filter(|producer| producer.name != worker.name) {
                let record = move |time| samples.add(region, time);
                pairs.push(pass_jobs([producer, worker], enqueue, end, record));
            }
        }
    }
    let results = block_on(async { Ok(join_all(pairs).await) })?;
    let errors: Vec<_> =
        results.into_iter().filter_map(Result::err).map(|it| format!("{it:#}")).collect();
    sheet.count_errors("delivery", &errors);
    for ((.., writes), samples) in FORMS.into_iter().zip(&samples) {
        samples.check(sheet, MEDIAN, (writes, "a write"), &baseline.write_ms)?;
    }
    Ok(())
}

/// Stops at the first failure, which may leave a job in the queue.
async fn pass_jobs(
    addresses: [&Address; 2],
    enqueue: Enqueue,
    end: Instant,
    record: impl Fn(Duration),
) -> Result<()> {
    let [mut producer, mut worker] = addresses.map(Connection::to);
    let prefix = format!("idle:{:08x}:", rand::random::<u32>());
    let pop = Pipeline::of([format!("BRPOP {prefix}critical {prefix}default 0")]);
    for job in (1..).take_while(|_| Instant::now() < end) {
        let produce = async {
            sleep(QUIET).await;
            producer.call(&enqueue(&prefix, job)).await.map(|_| Instant::now())
        };
        let work = async { (worker.call_within(QUIET + PATIENCE, &pop).await, Instant::now()) };
        let (acknowledged, (replies, delivered)) = join(produce, work).await;
        // The job can arrive before the producer's reply does.
        record(delivered.saturating_duration_since(acknowledged?));
        ensure!(popped_job(&replies?[0])? == Some(job), "job {job} was not the one delivered");
    }
    Ok(())
}
