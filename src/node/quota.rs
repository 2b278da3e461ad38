//! A count of bytes that several kinds of work reserve from, each up to a ceiling of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::protocol::command::failure::Failure;

/// Data takes about this many times its size while a command works on it: as arguments, values,
/// splits, frames and a reply.
pub const COPIES: usize = 6;
/// Work that has waited this long for memory fails.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// Only the first in line looks again, which spares every release a wake-up.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Quota {
    used: AtomicUsize,
    refusals: AtomicU64,
}

impl Quota {
    /// Counts bytes that are there already, whatever the ceilings.
    pub fn change(&self, from: usize, to: usize) {
        self.used.fetch_add(to.wrapping_sub(from), Relaxed);
    }
}

/// One kind of work's access to a quota. Its waiters are served in order.
pub struct Allowance {
    quota: Arc<Quota>,
    /// It gets nothing that would take the quota's use past this.
    ceiling: usize,
    /// The most that one reservation may ask for.
    pub largest: usize,
    line: Mutex<()>,
    /// Each waiter holds a clone.
    waiters: Arc<()>,
}

impl Allowance {
    pub fn new(quota: &Arc<Quota>, ceiling: usize, largest: usize) -> Self {
        Self {
            quota: quota.clone(),
            ceiling,
            largest,
            line: Mutex::new(()),
            waiters: Arc::default(),
        }
    }

    /// It rises for as long as some work lacks room in the quota.
    pub fn refusals(&self) -> u64 {
        self.quota.refusals.load(Relaxed)
    }

    pub fn nothing(&self) -> Reservation {
        Reservation { quota: self.quota.clone(), bytes: 0 }
    }

    fn take(&self, bytes: usize) -> Option<Reservation> {
        let fit = |used: usize| used.checked_add(bytes).filter(|sum| *sum <= self.ceiling);
        if self.quota.used.fetch_update(Relaxed, Relaxed, fit).is_err() {
            self.quota.refusals.fetch_add(1, Relaxed);
            return None;
        }
        Some(Reservation { quota: self.quota.clone(), bytes })
    }

    /// `None` if there is no room, or if others are waiting for it.
    pub fn try_reserve(&self, bytes: usize) -> Option<Reservation> {
        if Arc::strong_count(&self.waiters) > 1 { None } else { self.take(bytes) }
    }

    /// Waits for room. The caller must hold no other reservation that it cannot do without.
    pub async fn reserve(&self, bytes: usize) -> Result<Reservation, Failure> {
        if bytes > self.largest {
            return Err(Failure::ExceedsMemory);
        }
        let _waiting = self.waiters.clone();
        let wait = async {
            let _first = self.line.lock().await;
            loop {
                match self.take(bytes) {
                    Some(reservation) => return reservation,
                    None => sleep(POLL_INTERVAL).await,
                }
            }
        };
        timeout(MAX_WAIT, wait).await.map_err(|_| Failure::LacksMemory)
    }
}

/// Bytes that count against a quota until this is dropped.
pub struct Reservation {
    quota: Arc<Quota>,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Grows only if the allowance, which must be of the same quota, has room.
    pub fn try_resize(&mut self, bytes: usize, allowance: &Allowance) -> bool {
        if bytes > self.bytes {
            let Some(mut more) = allowance.try_reserve(bytes - self.bytes) else { return false };
            self.bytes += std::mem::take(&mut more.bytes);
        }
        self.shrink_to(bytes);
        true
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.quota.change(std::mem::replace(&mut self.bytes, bytes), bytes);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_large_reservation_is_not_overtaken_by_small_ones() {
        let allowance = Allowance::new(&Arc::default(), 100, 80);
        let first = allowance.try_reserve(50).unwrap();
        let mut large = Box::pin(allowance.reserve(80));
        assert!((&mut large).now_or_never().is_none());
        assert!(allowance.try_reserve(10).is_none());
        drop(first);
        let _large = large.await.unwrap();
        assert!(allowance.try_reserve(21).is_none());
        assert!(allowance.try_reserve(20).is_some());
        let too_large = allowance.reserve(81).await;
        assert_eq!(too_large.err(), Some(Failure::ExceedsMemory));
    }
}
