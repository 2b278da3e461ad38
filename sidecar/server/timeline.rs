//! Where a command on the one-key path spends its time.

use std::time::Instant;

use pando::protocol::front_end::client::Wait;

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

    pub fn shows_contention(&self) -> bool {
        self.micros[Wait::Retry as usize] > 0
    }

    pub fn has_asked_sites(&self) -> bool {
        [Wait::NearRead, Wait::WideRead, Wait::Write, Wait::Retry]
            .iter()
            .any(|wait| self.micros[*wait as usize] > 0)
    }

    /// The microseconds of each wait, by its name in `SLOWLOG`.
    pub fn waits(&self) -> [(&'static str, u64); WAITS.len()] {
        WAITS.map(|(wait, name)| (name, self.micros[wait as usize].into()))
    }

    pub fn enter(&mut self, wait: Wait) {
        let now = Instant::now();
        let spent = (now - self.since).as_micros().try_into().unwrap_or(u32::MAX);
        let total = &mut self.micros[self.current as usize];
        *total = total.saturating_add(spent);
        self.current = wait;
        self.since = now;
    }
}
