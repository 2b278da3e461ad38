//! Whether every job is delivered once or still queued, when workers leave while they are blocked.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::future::{join, join_all};
use tokio::time::{sleep, timeout};

use super::popped_job;
use crate::compare::Bench;
use crate::compare::connection::{Connection, PATIENCE, Pipeline, numbers, refuse_errors};
use crate::compare::sheet::Bound::AtLeast;
use crate::compare::sheet::Sheet;
use crate::load::{Address, block_on};

const JOBS: u64 = 10_000;
const WORKERS: usize = 64;
const QUEUES: [&str; 2] = ["critical", "default"];
const POP: &str = "BRPOP critical default 2";
/// One worker in this many leaves, unless a job comes within a random time up to the longest stay.
const LEAVES_ONE_IN: usize = 4;
const LONGEST_STAY_MS: u64 = 800;
/// Jobs in a push. At first they are few, so that the queues run empty and the workers block.
const TRICKLE: u64 = 8;
const FLOOD: u64 = 500;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// For jobs that were taken for a worker that has left to go back.
const PUT_BACK: Duration = Duration::from_secs(3);

struct Churn {
    flood_begins: Instant,
    end: Instant,
    last_job: Cell<u64>,
    acknowledged: RefCell<Vec<u64>>,
    delivered: RefCell<Vec<u64>>,
    left_while_blocked: Cell<u64>,
    errors: RefCell<Vec<String>>,
}

pub fn with_leaving_workers(bench: &Bench, sheet: &mut Sheet, addresses: &[Address]) -> Result<()> {
    let (began, measured) = (Instant::now(), bench.timing().measured);
    let churn = Churn {
        flood_begins: began + 2 * measured,
        end: began + 7 * measured,
        last_job: Cell::new(0),
        acknowledged: RefCell::default(),
        delivered: RefCell::default(),
        left_while_blocked: Cell::new(0),
        errors: RefCell::default(),
    };
    let queued = block_on(async {
        let producers = addresses.iter().map(|address| churn.produce(address));
        let workers = (0..WORKERS).zip(addresses.iter().cycle());
        let workers = workers.map(|(number, it)| churn.work(it, number % LEAVES_ONE_IN == 0));
        join(join_all(producers), join_all(workers)).await;
        sleep(PUT_BACK).await;
        let reads = Pipeline::of(QUEUES.map(|queue| format!("LRANGE {queue} 0 -1")));
        let replies = Connection::to(&addresses[0]).call(&reads).await;
        let queues = replies.context("cannot read the queues")?;
        Ok(queues.iter().map(numbers).collect::<Result<Vec<_>>>()?.concat())
    })?;

    let (acknowledged, delivered) = (churn.acknowledged.take(), churn.delivered.take());
    let mut copies = HashMap::<u64, usize>::new();
    delivered.iter().chain(&queued).for_each(|job| *copies.entry(*job).or_default() += 1);
    let lost = acknowledged.iter().filter(|job| !copies.contains_key(job)).count();
    let doubled = copies.values().filter(|copies| **copies > 1).count();
    let sound = acknowledged.iter().filter(|job| copies.get(job) == Some(&1)).count();
    let left = churn.left_while_blocked.get();
    sheet.note(format!(
        "{} jobs acknowledged, {} delivered, {} still queued, {lost} lost and {doubled} doubled; \
         workers left while blocked {left} times",
        acknowledged.len(),
        delivered.len(),
        queued.len()
    ));
    let mut errors = churn.errors.take();
    if delivered.is_empty() || left == 0 {
        errors.push("no job was delivered or no worker left, so nothing was shown".into());
    }
    sheet.count_errors("leaving workers", &errors);
    let target = (AtLeast(1.0), "10,000 jobs");
    sheet.check("delivered once or still queued", target, (sound as f64, JOBS as f64), "jobs");
    Ok(())
}

impl Churn {
    async fn produce(&self, address: &Address) {
        let mut connection = Connection::to(address);
        while self.last_job.get() < JOBS && Instant::now() < self.end {
            let count = if Instant::now() < self.flood_begins { TRICKLE } else { FLOOD };
            let jobs = self.last_job.get() + 1..=JOBS.min(self.last_job.get() + count);
            self.last_job.set(*jobs.end());
            let queue = QUEUES[rand::random_range(0..QUEUES.len())];
            let arguments: String = jobs.clone().map(|job| format!(" {job}")).collect();
            match connection.command(format!("LPUSH {queue}{arguments}")).await {
                Ok(_) => self.acknowledged.borrow_mut().extend(jobs),
                Err(error) => self.fail(error).await,
            }
        }
    }

    async fn work(&self, address: &Address, is_restless: bool) {
        let mut connection = Connection::to(address);
        while (self.delivered.borrow().len() as u64) < JOBS && Instant::now() < self.end {
            let job = if is_restless {
                self.pop_or_leave(Connection::to(address)).await
            } else {
                connection.command(POP).await.and_then(|reply| popped_job(&reply))
            };
            match job {
                Ok(job) => self.delivered.borrow_mut().extend(job),
                Err(error) => self.fail(error).await,
            }
        }
    }

    /// Closing the socket outright could drop a reply that is on its way, which loses a job in
    /// Redis too. So a worker that leaves stops sending, and reads to the end.
    async fn pop_or_leave(&self, mut connection: Connection) -> Result<Option<u64>> {
        let stay = Duration::from_millis(rand::random_range(0..LONGEST_STAY_MS));
        let visit = async {
            connection.send(&Pipeline::of([POP])).await?;
            if let Ok(reply) = timeout(stay, connection.receive()).await {
                return reply?.context("the sidecar hung up").map(Some);
            }
            self.left_while_blocked.update(|count| count + 1);
            connection.stop_sending().await?;
            connection.receive().await
        };
        let reply =
            timeout(PATIENCE, visit).await.context("a worker that left was kept waiting")??;
        reply.map_or(Ok(None), |reply| popped_job(&refuse_errors(reply)?))
    }

    async fn fail(&self, error: anyhow::Error) {
        self.errors.borrow_mut().push(format!("{error:#}"));
        sleep(PAUSE_AFTER_FAILURE).await;
    }
}
