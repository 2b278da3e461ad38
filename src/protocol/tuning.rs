//! Timeouts and budgets.

use std::time::Duration;

/// Safety needs only that all leaders of transactions have the same `retention`, `deadline` and
/// `max_clock_lead`, from which they derive how long a receipt lasts.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// How long a command may take.
    pub deadline: Duration,
    /// How long receipts, tombstones and promises are kept.
    pub retention: Duration,
    /// How far ahead of a site's clock a ballot or stamp may be.
    pub max_clock_lead: Duration,
    /// How far ahead of its clock a key's leader dates its ballots. For so long it outranks every
    /// front-end, so that rival writes stop pre-empting each other.
    pub leader_lead: Duration,
    /// How long a leader holds a key after its last write, and sidecars go on sending it there.
    pub leader_linger: Duration,
    /// How far a site's stored ceiling runs ahead of its promises, so that few promises wait for a sync.
    pub ceiling_step: Duration,
    /// Allowed on top of the round trips before an attempt is given up.
    pub slack: Duration,
    /// The pause between comparisons with a peer.
    pub compare_interval: Duration,
    /// How often every split's checksum is verified.
    pub scrub_interval: Duration,
    pub repair_bytes_per_second: u64,
    /// The most extra requests that hedging may add to a front-end's reads.
    pub hedge_percent: u32,
    /// For what a front-end remembers of the values that it has read, and as much again for pages.
    pub cache_bytes: usize,
    /// For what it remembers of which keys have moved, during a change of plan.
    pub arrived_bytes: usize,
    /// How much of a paged value is fetched or written at a time. A command that needs more goes to
    /// a coordinator.
    pub page_window_bytes: usize,
    /// How long staged pages are kept after the last were added.
    pub staging_life: Duration,
    /// Whether a site that has lost its disk begins its rebuild without being told to.
    pub auto_rebuild: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            deadline: Duration::from_millis(2500),
            retention: Duration::from_secs(20),
            max_clock_lead: Duration::from_secs(10),
            leader_lead: Duration::from_millis(750),
            leader_linger: Duration::from_millis(750),
            ceiling_step: Duration::from_secs(2),
            slack: Duration::from_millis(200),
            compare_interval: Duration::from_secs(1),
            scrub_interval: Duration::from_secs(3600),
            repair_bytes_per_second: 32 << 20,
            hedge_percent: 20,
            cache_bytes: 16 << 20,
            arrived_bytes: 8 << 20,
            page_window_bytes: 4 << 20,
            staging_life: Duration::from_secs(600),
            auto_rebuild: false,
        }
    }
}

impl Tuning {
    /// How long a transaction may go on trying, through failed leaders and rivals.
    pub fn transaction_deadline(&self) -> Duration {
        4 * self.deadline
    }

    /// For how long at least a site keeps the pages of a version that has been replaced or pinned.
    pub fn page_grace(&self) -> Duration {
        self.retention / 2
    }

    /// How often a long reader pins its version again.
    pub fn pin_renewal(&self) -> Duration {
        self.page_grace() / 4
    }
}
