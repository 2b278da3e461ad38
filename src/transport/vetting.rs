//! What a node checks before and while it counts on a site: their clocks, and the site's progress.

use std::time::Duration;

use tokio::time::Instant;

use super::channel::Sender;
use super::local::Local;
use super::wire::Frame;
use crate::plan::SiteId;
use crate::protocol::clock_check::ClockReading;
use crate::protocol::site::progress::ProgressReport;

const ASKING_INTERVAL: Duration = Duration::from_secs(1);

/// For one connection that this node has dialled.
pub(super) struct Vetting<'a> {
    local: &'a Local,
    site: SiteId,
    sender: Sender,
    ask_at: Instant,
    /// The site has lost changes that this node has seen it hold.
    pub is_rolled_back: bool,
}

impl<'a> Vetting<'a> {
    pub fn begin(local: &'a Local, site: SiteId, sender: Sender) -> Self {
        let mut vetting =
            Self { local, site, sender, ask_at: Instant::now(), is_rolled_back: false };
        vetting.ask_if_due();
        vetting
    }

    pub fn ask_if_due(&mut self) {
        if Instant::now() >= self.ask_at && self.sender.reads_rounds() {
            self.ask_at = Instant::now() + ASKING_INTERVAL;
            // A site that objects to this one's progress thus does so before it vouches for its clock.
            if let Some(report) = *self.local.progress.borrow() {
                self.sender.send(&Frame::Progress(report));
            }
            self.sender.send(&Frame::AskTime(self.local.network.clock.monotonic()));
        }
    }

    pub fn hear(&mut self, frame: &Frame, round_trip: Duration) {
        let clock = &self.local.network.clock;
        let note = |reading, asked| {
            let now = clock.monotonic();
            clock.check().hear(self.local.plan.region(self.site), reading, asked, now);
        };
        match *frame {
            Frame::Time(asked, reading) => note(reading, asked),
            // An older release answers no question, and has no doubts about its clock.
            Frame::Heartbeat(ref heartbeat) if !self.sender.reads_rounds() => {
                let reading =
                    ClockReading { time: heartbeat.clock, is_trusted: true, lead: Duration::ZERO };
                note(reading, clock.monotonic().saturating_sub(round_trip));
            }
            Frame::Progress(report) if !self.is_rolled_back => {
                self.is_rolled_back =
                    object_to_rollback(self.local, self.site, report, &self.sender);
            }
            Frame::RolledBack => self.local.note_rollback(),
            _ => {}
        }
    }
}

/// Tells the site if its report shows that it has gone back in time, and returns whether it does.
pub fn object_to_rollback(
    local: &Local,
    site: SiteId,
    report: ProgressReport,
    sender: &Sender,
) -> bool {
    let is_rolled_back = local.network.sightings().shows_rollback((local.group, site), report);
    if is_rolled_back {
        sender.send(&Frame::RolledBack);
    }
    is_rolled_back
}
