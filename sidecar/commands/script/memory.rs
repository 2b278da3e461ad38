//! Shares out the memory of the scripts that run at a coordinator.

use std::sync::{Condvar, Mutex, OnceLock};

use super::sandbox::MEMORY_BYTES;

/// For all scripts of the process together. A site alone sets none.
static LIMIT: OnceLock<usize> = OnceLock::new();
static RUNNING: Mutex<usize> = Mutex::new(0);
static ENDED: Condvar = Condvar::new();

/// The first call in a process counts.
pub fn set_limit(bytes: usize) {
    LIMIT.get_or_init(|| bytes);
}

pub fn bytes_per_script() -> usize {
    LIMIT.get().map_or(MEMORY_BYTES, |limit| MEMORY_BYTES.min(*limit))
}

/// The right to run one script with all the memory that it may take.
pub struct Permit(());

impl Permit {
    /// Blocks the thread. Each script ahead of it runs for at most a second.
    pub fn acquire() -> Self {
        let places = LIMIT.get().map_or(usize::MAX, |limit| (limit / MEMORY_BYTES).max(1));
        let running = RUNNING.lock().expect("no holder panics");
        *ENDED.wait_while(running, |running| *running >= places).expect("no holder panics") += 1;
        Self(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *RUNNING.lock().expect("no holder panics") -= 1;
        ENDED.notify_one();
    }
}
