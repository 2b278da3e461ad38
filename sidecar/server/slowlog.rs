//! `SLOWLOG`: the latest commands that missed the SLO, and where each spent its time.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::node::front_end::observer::Observation;
use pando::protocol::command::failure::Failure;
use pando::protocol::front_end::client::Wait;
use pando::protocol::ids::Key;

use super::Server;
use crate::commands::args::{Error, Result, subcommand};
use crate::resp::reply::{Protocol, Reply};
use crate::resp::request::parse_integer;

pub const MAX_ENTRIES: usize = 128;
const MAX_KEY_BYTES: usize = 128;

const WAITS: [(Wait, &str); 7] = [
    (Wait::Turn, "queued"),
    (Wait::Quorum, "no_quorum"),
    (Wait::NearRead, "near_read"),
    (Wait::WideRead, "wide_read"),
    (Wait::Write, "write"),
    (Wait::Retry, "retry"),
    (Wait::Move, "moving"),
];

/// How long a command has waited for each thing.
#[derive(Clone, Copy)]
pub struct Timeline {
    current: Wait,
    since: Instant,
    micros: [u32; WAITS.len()],
}

impl Timeline {
    pub fn start() -> Self {
        Self { current: Wait::Turn, since: Instant::now(), micros: [0; _] }
    }

    fn shows_contention(&self) -> bool {
        self.micros[Wait::Retry as usize] > 0
    }

    fn has_asked_sites(&self) -> bool {
        [Wait::NearRead, Wait::WideRead, Wait::Write, Wait::Retry]
            .iter()
            .any(|wait| self.micros[*wait as usize] > 0)
    }

    pub fn enter(&mut self, wait: Wait) {
        let now = Instant::now();
        let spent = (now - self.since).as_micros().try_into().unwrap_or(u32::MAX);
        let total = &mut self.micros[self.current as usize];
        (*total, self.current, self.since) = (total.saturating_add(spent), wait, now);
    }
}

/// A command whose latency counts.
#[derive(Clone)]
pub struct Subject {
    pub name: &'static str,
    /// One of its keys.
    pub key: Option<Key>,
    pub writes: bool,
}

/// What became of a command. A transaction has no timeline.
pub struct Ending {
    pub result: std::result::Result<Bytes, Failure>,
    pub timeline: Option<Timeline>,
    pub since: Instant,
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Reply>,
    next_id: i64,
}

impl SlowLog {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().expect("no holder panics")
    }

    pub fn command(&self, args: &[Bytes]) -> Result {
        let name = subcommand(args, &[("get", 0..=1), ("len", 0..=0), ("reset", 0..=0)])?;
        let entries = &mut self.entries().newest_first;
        Ok(match name.as_str() {
            "len" => entries.len().into(),
            "reset" => {
                entries.clear();
                Reply::OK
            }
            _ => {
                let count = args.get(2).map_or(Some(10), |count| parse_integer(count));
                let count = count
                    .filter(|count| *count >= -1)
                    .ok_or(Error::fixed("ERR count should be greater than or equal to -1"))?;
                entries.iter().take(count.try_into().unwrap_or(MAX_ENTRIES)).cloned().collect()
            }
        })
    }
}

/// Stands in for the command's other arguments, which may be secret.
fn breakdown(Ending { result, timeline, .. }: &Ending, duration: Duration) -> Vec<Reply> {
    let total = duration.as_micros() as u64;
    let mut parts: Vec<(&str, u64)> = timeline
        .iter()
        .flat_map(|it| WAITS.map(|(wait, name)| (name, it.micros[wait as usize].into())))
        .collect();
    let rest = total.saturating_sub(parts.iter().map(|(_, micros)| micros).sum());
    parts.push((if timeline.is_some() { "reply" } else { "transaction" }, rest));
    let parts = parts.into_iter().filter(|(_, micros)| *micros >= 100);
    let parts = parts.map(|(name, micros)| format!("{name}={:.1}ms", micros as f64 / 1000.0));
    let error = result.as_ref().err().map(|failure| {
        format!("error={}", if failure.may_be_applied() { "unknown" } else { "tryagain" })
    });
    parts.chain(error).map(Reply::text).collect()
}

impl Server {
    /// Accounts for a command of the client `session`, and returns the bytes of its reply.
    pub fn conclude(&self, subject: Option<&Subject>, ending: Ending, session: u64) -> Bytes {
        if let Some(subject) = subject {
            let duration = ending.since.elapsed();
            let met_slo = self.metrics.record(
                subject.writes,
                duration,
                ending.result.as_ref().err().copied(),
            );
            self.node.observer.observe(Observation {
                key: subject.key.as_ref(),
                is_write: subject.writes,
                latency: duration,
                met_slo,
                was_contended: ending.timeline.is_some_and(|it| it.shows_contention()),
                was_local: ending.result.is_ok()
                    && ending.timeline.is_some_and(|it| !it.has_asked_sites()),
            });
            if !met_slo {
                self.log_slow(subject, breakdown(&ending, duration), duration, session);
            }
        }
        ending.result.unwrap_or_else(|failure| Reply::error(failure).encode(Protocol::Resp2))
    }

    fn log_slow(&self, subject: &Subject, breakdown: Vec<Reply>, duration: Duration, session: u64) {
        let key = subject
            .key
            .iter()
            .map(|key| Reply::text(&key.name()[..key.name().len().min(MAX_KEY_BYTES)]));
        let args = [Reply::text(subject.name)].into_iter().chain(key).chain(breakdown).collect();
        let client =
            self.clients.lock().get(&session).map(|it| [it.address.to_string(), it.name.clone()]);
        let entries = &mut *self.slowlog.entries();
        let numbers =
            [entries.next_id, (wall_clock().0 / 1_000_000) as i64, duration.as_micros() as i64];
        let fields = numbers.map(Reply::Integer).into_iter().chain([args]);
        entries.newest_first.truncate(MAX_ENTRIES - 1);
        entries
            .newest_first
            .push_front(fields.chain(client.unwrap_or_default().map(Reply::text)).collect());
        entries.next_id += 1;
    }
}
