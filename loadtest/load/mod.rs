//! The load generator. It runs on one thread, so that it leaves the other cores to the store.

pub(super) mod address;
mod alarm;
mod client;
pub mod etcd;
pub(super) mod fill;
pub(super) mod mix;
mod resp;
mod schedule;
mod tally;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::future::try_join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use tokio::task::{LocalSet, coop, spawn_local};
use tokio::time::sleep;

pub use address::{Address, Protocol};
use client::{Client, Dialler};
pub use fill::fill;
use mix::Mix;
pub use mix::{Distribution, Workload, key};
use schedule::Schedule;
use tally::Tally;
pub use tally::{Percentiles, Summary};

/// How long an open loop goes on sending its backlog after the end.
const GRACE: Duration = Duration::from_secs(10);
/// More at once would overflow a server's listen queue.
const DIALS_AT_ONCE: usize = 64;

/// What one address is sent.
#[derive(Clone, Serialize)]
pub struct Load {
    pub workload: Workload,
    pub distribution: Distribution,
    #[serde(skip)]
    pub first_key: u64,
    pub keys: u64,
    pub value_bytes: usize,
    pub clients: usize,
    /// Operations a second in an open loop. Without it the loop is closed.
    pub rate: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub warm_up: Duration,
    pub measured: Duration,
    pub shows_progress: bool,
}

#[derive(Clone, Serialize)]
pub struct Outcome {
    pub total: Summary,
    pub addresses: Vec<Summary>,
    /// The share of one core that the generator took. Near 1, it was the limit.
    pub generator_cores: Option<f64>,
}

/// What the clients of one address share.
struct Stream {
    mix: RefCell<Mix>,
    schedule: RefCell<Schedule>,
    tally: RefCell<Tally>,
    gives_up: Instant,
}

/// Sends each address its load, all at the same time.
pub fn drive(loads: &[(Address, Load)], timing: Timing) -> Result<Outcome> {
    block_on(async {
        let mut crews = Vec::new();
        for (address, load) in loads {
            crews.push((connect(address, load.clients).await?, Mix::new(load)));
        }
        let (began, cpu_before) = (Instant::now(), cpu_time());
        let window = began + timing.warm_up..began + timing.warm_up + timing.measured;
        let (mut streams, mut tasks) = (Vec::new(), Vec::new());
        for (position, ((clients, mix), (_, load))) in crews.into_iter().zip(loads).enumerate() {
            // Regions that all sent at the same instant would queue behind each other.
            let phase = position as f64 / loads.len() as f64;
            let stream = Rc::new(Stream {
                mix: mix.into(),
                schedule: Schedule::new(began..window.end, load.rate, phase).into(),
                tally: Tally::new(window.clone()).into(),
                gives_up: window.end + GRACE,
            });
            tasks.extend(clients.into_iter().map(|it| spawn_local(work(it, stream.clone()))));
            streams.push(stream);
        }
        tokio::select! {
            finished = async { for task in tasks { task.await? } anyhow::Ok(()) } => finished?,
            () = show_progress(&streams, began), if timing.shows_progress => {}
        }
        let mut total = Tally::new(window);
        streams.iter().for_each(|stream| total.add(&stream.tally.borrow()));
        let named = streams.iter().zip(loads);
        Ok(Outcome {
            total: total.summary("total"),
            addresses: named.map(|(it, (to, _))| it.tally.borrow().summary(&to.name)).collect(),
            generator_cores: (cpu_time().zip(cpu_before))
                .map(|(after, before)| (after - before).div_duration_f64(began.elapsed())),
        })
    })
}

/// Runs `work` on this thread, until it ends or a signal arrives.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    // Each Redis client takes a descriptor. If this fails, so does a connection, with the reason.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let interrupted = async {
        loop {
            crate::check_interrupt()?;
            sleep(Duration::from_millis(100)).await;
        }
    };
    LocalSet::new().block_on(&runtime, async {
        tokio::select! { result = work => result, result = interrupted => result }
    })
}

async fn connect(address: &Address, count: usize) -> Result<Vec<Client>> {
    let (dialler, mut clients) = (Rc::new(Dialler::new(address)), Vec::new());
    while clients.len() < count {
        let next = clients.len()..count.min(clients.len() + DIALS_AT_ONCE);
        clients.extend(try_join_all(next.map(|_| Client::connect(dialler.clone()))).await?);
    }
    Ok(clients)
}

async fn work(mut client: Client, stream: Rc<Stream>) {
    let unsent = Err(anyhow!("never sent, since the store fell too far behind the rate"));
    loop {
        let now = Instant::now();
        let Some(due) = stream.schedule.borrow_mut().claim(now) else { return };
        let operation = stream.mix.borrow_mut().draw();
        if now > stream.gives_up {
            stream.tally.borrow_mut().record(operation.is_read(), due..now, &unsent);
            coop::consume_budget().await;
            continue;
        }
        if due > now {
            alarm::sleep_until(due).await;
        }
        let result = client.perform(&operation).await;
        stream.tally.borrow_mut().record(operation.is_read(), due..Instant::now(), &result);
    }
}

async fn show_progress(streams: &[Rc<Stream>], began: Instant) {
    let mut before = 0;
    for second in 1.. {
        tokio::time::sleep_until((began + Duration::from_secs(second)).into()).await;
        let answered: u64 = streams.iter().map(|it| it.tally.borrow().answered_ever).sum();
        let errors: u64 = streams.iter().map(|it| it.tally.borrow().errors).sum();
        eprintln!("{second:4} s {:9} operations/s {errors:7} errors", answered - before);
        before = answered;
    }
}

/// Of this process, where Linux's `/proc` tells it.
fn cpu_time() -> Option<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    user_and_system.map(|ticks| Some(TICK * ticks.parse().ok()?)).sum()
}
