//! The clients that `MONITOR` this sidecar.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::{Arc, RwLock};

use bytes::Bytes;
use pando::clock::wall_clock;

use super::clients::{Client, Push};
use crate::commands::args::keyword;
use crate::resp::reply::Reply;

#[derive(Default)]
pub struct Monitors(RwLock<BTreeMap<u64, Arc<Client>>>);

impl Monitors {
    pub fn set(&self, client: &Arc<Client>, is_monitor: bool) {
        if std::mem::replace(&mut client.info().is_monitor, is_monitor) != is_monitor {
            let mut monitors = self.0.write().expect("no holder panics");
            match is_monitor {
                true => monitors.insert(client.id, client.clone()),
                false => monitors.remove(&client.id),
            };
        }
    }

    pub fn show(&self, client: &Client, database: u16, name: &str, args: &[Bytes]) {
        let monitors = self.0.read().expect("no holder panics");
        // As in Redis, the administrator's commands are left out, since they may hold secrets.
        if monitors.is_empty() || matches!(name, "config" | "monitor" | "slowlog") {
            return;
        }
        let now = wall_clock().0;
        let address = client.addresses.remote;
        let mut line = format!("{}.{:06} [{database} {address}]", now / 1_000_000, now % 1_000_000);
        for (index, arg) in args.iter().enumerate() {
            let follows_auth =
                || args[index.saturating_sub(2)..index].iter().any(|it| keyword(it) == "auth");
            let is_secret = name == "auth" && index > 0 || name == "hello" && follows_auth();
            quote(if is_secret { b"(redacted)" } else { arg }, &mut line);
        }
        for monitor in monitors.values() {
            monitor.push(Push::Command(Reply::Status(line.clone().into())));
        }
    }
}

fn quote(text: &[u8], line: &mut String) {
    line.push_str(" \"");
    for byte in text {
        match b"\"\\\n\r\t\x07\x08".iter().position(|special| special == byte) {
            Some(position) => line.extend(['\\', char::from(b"\"\\nrtab"[position])]),
            None if matches!(byte, b' '..=b'~') => line.push(char::from(*byte)),
            None => write!(line, "\\x{byte:02x}").expect("a string grows"),
        }
    }
    line.push('"');
}
