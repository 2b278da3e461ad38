//! Counts each finished command in the metrics, and logs it if it missed the SLO.

use std::time::{Duration, Instant};

use bytes::Bytes;
use pando::node::front_end::observer::Observation;
use pando::protocol::command::failure::Failure;

use super::action::CommandSummary;
use super::state::Server;
use super::timeline::Timeline;
use crate::resp::reply::{Protocol, Reply};

const MAX_KEY_BYTES: usize = 128;

/// What became of a command. A transaction has no timeline.
pub struct Completion {
    pub result: std::result::Result<Bytes, Failure>,
    pub timeline: Option<Timeline>,
    pub since: Instant,
    /// It is a write that changed nothing, and so took less than a write's round trip.
    pub skipped_phase2: bool,
}

/// Stands in for the command's other arguments, which may be secret.
fn breakdown(Completion { result, timeline, .. }: &Completion, duration: Duration) -> Vec<Reply> {
    let total = duration.as_micros() as u64;
    let mut parts: Vec<(&str, u64)> = timeline.iter().flat_map(Timeline::waits).collect();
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
    pub fn conclude(
        &self,
        summary: Option<&CommandSummary>,
        completion: Completion,
        session: u64,
    ) -> Bytes {
        if let Some(summary) = summary {
            let duration = completion.since.elapsed();
            let met_slo = self.metrics.record(
                summary.writes,
                duration,
                completion.result.as_ref().err().copied(),
            );
            self.node.observer.observe(Observation {
                key: summary.key.as_ref(),
                is_write: summary.writes,
                latency: duration,
                met_slo,
                was_contended: completion.timeline.is_some_and(|it| it.shows_contention()),
                was_local: completion.result.is_ok()
                    && completion.timeline.is_some_and(|it| !it.has_asked_sites()),
                is_comparable: completion.result.is_ok()
                    && !(summary.writes && completion.skipped_phase2),
            });
            if !met_slo {
                self.log_slow(summary, breakdown(&completion, duration), duration, session);
            }
        }
        completion.result.unwrap_or_else(|failure| Reply::error(failure).encode(Protocol::Resp2))
    }

    fn log_slow(
        &self,
        summary: &CommandSummary,
        breakdown: Vec<Reply>,
        duration: Duration,
        session: u64,
    ) {
        let key = summary
            .key
            .iter()
            .map(|key| Reply::text(&key.name()[..key.name().len().min(MAX_KEY_BYTES)]));
        let args = [Reply::text(summary.name)].into_iter().chain(key).chain(breakdown).collect();
        let client = self
            .clients
            .get(session)
            .map(|it| [it.addresses.remote.to_string(), it.info().name.clone()]);
        self.slowlog.add(duration, args, client.unwrap_or_default());
    }
}
