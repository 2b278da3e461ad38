//! Clients in every region that enqueue jobs on the same keys, each in a closed loop.

mod audit;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::spawn_local;
use tokio::time::{sleep, sleep_until};

use super::connection::{Connection, Pipeline, numbers};
use crate::load::{Address, block_on};

/// Gives contended keys time to reach their leader.
pub const WARM_UP: Duration = Duration::from_secs(2);
/// Clients start spread over this time, or they would overflow a sidecar's listen queue.
const RAMP: Duration = Duration::from_millis(500);
/// Keeps a client that fails at once from spinning.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
const ENQUEUE_SCRIPT: &str = "\
    local number = redis.call('INCR', KEYS[3]) \
    redis.call('LPUSH', KEYS[1], ARGV[2]) \
    redis.call('SADD', KEYS[2], KEYS[1]) \
    redis.call('HSET', ARGV[1] .. number, 'id', ARGV[2]) \
    return number";

#[derive(Clone, Copy, PartialEq)]
pub enum Mix {
    /// `MULTI; LPUSH q; SADD queues; HSET job:N; EXEC`
    Multi,
    /// The same in a script, which takes N from a counter.
    Script,
    /// Seven calls in ten are the `MULTI`, which also adds to two counters. The others are `INCR`
    /// of one counter, `MGET` of both, and `LLEN`.
    Mixed,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Enqueue { id: u64 },
    Increment,
    ReadCounters,
    ReadLength,
}

pub struct Attempt {
    pub region: usize,
    /// Since the crowd started.
    pub span: Range<Duration>,
    pub error: Option<String>,
    action: Action,
}

pub struct Crowd {
    mix: Mix,
    /// Of all its keys, which no other crowd uses.
    prefix: String,
    pub attempts: Vec<Attempt>,
}

/// What the clients share while they run.
struct Shared {
    mix: Mix,
    prefix: String,
    began: Instant,
    last_id: Cell<u64>,
    attempts: RefCell<Vec<Attempt>>,
}

impl Crowd {
    /// Divides the clients among the regions. A region's clients send during its span of time.
    pub fn run(
        mix: Mix,
        clients: usize,
        regions: &[(&Address, Range<Duration>)],
        meanwhile: impl Future<Output = ()>,
    ) -> Result<Self> {
        let shared = Rc::new(Shared {
            mix,
            prefix: format!("crowd:{:08x}:", rand::random::<u32>()),
            began: Instant::now(),
            last_id: Cell::new(0),
            attempts: RefCell::default(),
        });
        block_on(async {
            let mut tasks = Vec::new();
            for client in 0..clients {
                let region = client % regions.len();
                let (address, span) = &regions[region];
                let span = span.start + RAMP * client as u32 / clients as u32..span.end;
                let connection = Connection::to(address);
                tasks.push(spawn_local(shared.clone().run_client(connection, region, span)));
            }
            meanwhile.await;
            for task in tasks {
                task.await?;
            }
            Ok(())
        })?;
        Ok(Self { mix, prefix: shared.prefix.clone(), attempts: shared.attempts.take() })
    }

    /// When the calls that succeeded in these regions ended.
    pub fn successes(&self, is_counted: impl Fn(usize) -> bool) -> impl Iterator<Item = Duration> {
        let counted = self.attempts.iter().filter(move |attempt| is_counted(attempt.region));
        counted.filter(|attempt| attempt.error.is_none()).map(|attempt| attempt.span.end)
    }

    /// Successes a second.
    pub fn pace(&self, window: &Range<Duration>, is_counted: impl Fn(usize) -> bool) -> f64 {
        let count = self.successes(is_counted).filter(|time| window.contains(time)).count();
        count as f64 / (window.end - window.start).as_secs_f64()
    }

    pub fn errors(&self, is_counted: impl Fn(usize) -> bool) -> Vec<String> {
        let counted = self.attempts.iter().filter(|attempt| is_counted(attempt.region));
        counted.filter_map(|attempt| attempt.error.clone()).collect()
    }
}

impl Shared {
    async fn run_client(
        self: Rc<Self>,
        mut connection: Connection,
        region: usize,
        span: Range<Duration>,
    ) {
        sleep_until((self.began + span.start).into()).await;
        while self.began.elapsed() < span.end {
            let (action, began) = (self.draw(), self.began.elapsed());
            let error =
                self.perform(&mut connection, action).await.err().map(|it| format!("{it:#}"));
            let has_failed = error.is_some();
            let span = began..self.began.elapsed();
            self.attempts.borrow_mut().push(Attempt { region, span, error, action });
            if has_failed {
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    fn draw(&self) -> Action {
        match (self.mix, rand::random_range(0..10)) {
            (Mix::Mixed, 0) => Action::Increment,
            (Mix::Mixed, 1) => Action::ReadCounters,
            (Mix::Mixed, 2) => Action::ReadLength,
            _ => {
                self.last_id.update(|id| id + 1);
                Action::Enqueue { id: self.last_id.get() }
            }
        }
    }

    async fn perform(&self, connection: &mut Connection, action: Action) -> Result<()> {
        let prefix = &self.prefix;
        match action {
            Action::Enqueue { id } => connection.call(&self.enqueue(id)).await.map(drop),
            Action::Increment => connection.command(format!("INCR {prefix}events")).await.map(drop),
            Action::ReadLength => connection.command(format!("LLEN {prefix}q")).await.map(drop),
            Action::ReadCounters => {
                let reply = connection.command(format!("MGET {prefix}jobs {prefix}events")).await?;
                let counters = numbers(&reply)?;
                ensure!(counters.is_sorted(), "MGET saw half a transaction: {counters:?}");
                Ok(())
            }
        }
    }

    fn enqueue(&self, id: u64) -> Pipeline {
        let [queue, queues, jobs, events, job] =
            ["q", "queues", "jobs", "events", "job:"].map(|name| format!("{}{name}", self.prefix));
        if self.mix == Mix::Script {
            let mut script = Pipeline::default();
            script.push(&[
                "EVAL",
                ENQUEUE_SCRIPT,
                "3",
                &queue,
                &queues,
                &jobs,
                &job,
                &id.to_string(),
            ]);
            return script;
        }
        let mut lines = vec![
            format!("LPUSH {queue} {id}"),
            format!("SADD {queues} {queue}"),
            format!("HSET {job}{id} id {id}"),
        ];
        if self.mix == Mix::Mixed {
            lines.extend([format!("INCR {jobs}"), format!("INCR {events}")]);
        }
        Pipeline::multi(lines)
    }
}
