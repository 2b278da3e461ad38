//! The counters of `INFO`, since the sidecar's start or `CONFIG RESETSTAT`.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// Scripts can make up error codes.
const MAX_ERROR_CODES: usize = 128;
const RATE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Stats(Mutex<Counters>);

impl Stats {
    pub fn lock(&self) -> MutexGuard<'_, Counters> {
        self.0.lock().expect("no holder panics")
    }
}

#[derive(Default)]
pub struct Counters {
    pub connections: u64,
    pub rejected_connections: u64,
    pub commands: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    pub by_command: BTreeMap<&'static str, CommandCounters>,
    pub by_error: BTreeMap<String, u64>,
    /// The count of commands at two earlier times, the older first.
    samples: Option<[(Instant, u64); 2]>,
}

#[derive(Default)]
pub struct CommandCounters {
    pub calls: u64,
    pub failed_calls: u64,
    /// From request to reply.
    pub time: Duration,
}

impl Counters {
    /// A request that named no command has no `name`.
    pub fn count_reply(&mut self, name: Option<&'static str>, took: Duration, reply: &[u8]) {
        let error = reply.strip_prefix(b"-");
        if let Some(name) = name {
            let counters = self.by_command.entry(name).or_default();
            counters.calls += 1;
            counters.failed_calls += u64::from(error.is_some());
            counters.time += took;
            self.commands += 1;
        }
        let Some(error) = error else { return };
        self.errors += 1;
        let code =
            error.iter().take(32).take_while(|it| it.is_ascii_alphanumeric() || **it == b'_');
        let code: String = code.map(|byte| char::from(*byte)).collect();
        if self.by_error.len() < MAX_ERROR_CODES || self.by_error.contains_key(&code) {
            *self.by_error.entry(code).or_default() += 1;
        }
    }

    pub fn sample(&mut self, now: Instant) -> (Instant, u64) {
        let [older, newer] = self.samples.get_or_insert([(now, self.commands); 2]);
        if now >= newer.0 + RATE_INTERVAL {
            *older = std::mem::replace(newer, (now, self.commands));
        }
        *older
    }

    /// Over the last second or two.
    pub fn commands_per_second(&mut self) -> u64 {
        let (since, commands) = self.sample(Instant::now());
        ((self.commands - commands) as f64 / since.elapsed().max(RATE_INTERVAL).as_secs_f64())
            as u64
    }
}
