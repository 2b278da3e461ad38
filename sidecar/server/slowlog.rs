//! `SLOWLOG`: the latest commands that missed the SLO, and where each spent its time.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use pando::clock::wall_clock;

use crate::commands::args::{Error, Result, help, subcommand};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const MAX_ENTRIES: usize = 128;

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

    /// `client` is its address and its name.
    pub fn add(&self, duration: Duration, args: Reply, client: [String; 2]) {
        let entries = &mut *self.entries();
        let numbers =
            [entries.next_id, (wall_clock().0 / 1_000_000) as i64, duration.as_micros() as i64];
        let fields = numbers.map(Reply::Integer).into_iter().chain([args]);
        entries.newest_first.truncate(MAX_ENTRIES - 1);
        entries.newest_first.push_front(fields.chain(client.map(Reply::text)).collect());
        entries.next_id += 1;
    }

    pub fn command(&self, args: &[Bytes]) -> Result {
        let name =
            subcommand(args, &[("get", 0..=1), ("len", 0..=0), ("reset", 0..=0), ("help", 0..=0)])?;
        let entries = &mut self.entries().newest_first;
        Ok(match name.as_str() {
            "help" => help("SLOWLOG", &["GET [count]", "LEN", "RESET"]),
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
