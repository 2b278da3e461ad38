//! The scripts that this sidecar knows by their digest.

use std::sync::{Mutex, MutexGuard};

use bytes::Bytes;
use indexmap::IndexMap;

use crate::commands::args::{Error, MANY, Result, is_flush_mode, subcommand};
use crate::commands::script::sandbox::{compile, sha1};
use crate::resp::reply::Reply;

const MAX_SCRIPTS: usize = 4096;
const MAX_BYTES: usize = 32 << 20;

/// The oldest make room for new ones. Clients load a script again when they get `NOSCRIPT`.
#[derive(Default)]
pub struct Scripts(Mutex<IndexMap<Vec<u8>, Script>>);

struct Script {
    source: Bytes,
    /// Its latest run needed a coordinator, so the next goes straight to one.
    needed_coordinator: bool,
}

impl Scripts {
    fn lock(&self) -> MutexGuard<'_, IndexMap<Vec<u8>, Script>> {
        self.0.lock().expect("no holder panics")
    }

    fn load(&self, source: &[u8]) -> Result<String> {
        let digest = sha1(source);
        if !self.lock().contains_key(digest.as_bytes()) {
            compile(source)?;
            let mut scripts = self.lock();
            let mut bytes =
                source.len() + scripts.values().map(|it| it.source.len()).sum::<usize>();
            while (bytes > MAX_BYTES || scripts.len() >= MAX_SCRIPTS)
                && let Some((_, oldest)) = scripts.shift_remove_index(0)
            {
                bytes -= oldest.source.len();
            }
            scripts.insert(
                digest.clone().into(),
                Script { source: Bytes::copy_from_slice(source), needed_coordinator: false },
            );
        }
        Ok(digest)
    }

    /// Turns an `EVALSHA` into an `EVAL`, and remembers an `EVAL`'s script. Returns whether there is a
    /// sound script; if not, running the command gives the error.
    pub fn resolve(&self, command: &str, args: &mut [Bytes]) -> bool {
        if !command.starts_with("evalsha") {
            return self.load(&args[1]).is_ok();
        }
        let source =
            self.lock().get(&args[1].to_ascii_lowercase()).map(|script| script.source.clone());
        source
            .map(|source| (args[0], args[1]) = (command.replace("sha", "").into(), source))
            .is_some()
    }

    pub fn needed_coordinator(&self, source: &[u8]) -> bool {
        self.lock().get(sha1(source).as_bytes()).is_some_and(|script| script.needed_coordinator)
    }

    pub fn note_run(&self, source: &[u8], needed_coordinator: bool) {
        self.lock()
            .entry(sha1(source).into())
            .and_modify(|script| script.needed_coordinator = needed_coordinator);
    }

    pub fn command(&self, args: &[Bytes]) -> Result {
        match subcommand(
            args,
            &[("load", 1..=1), ("exists", 1..=MANY), ("flush", 0..=MANY), ("kill", 0..=0)],
        )?
        .as_str()
        {
            "load" => self.load(&args[2]).map(Reply::text),
            "exists" => Ok(args[2..]
                .iter()
                .map(|digest| self.lock().contains_key(&digest.to_ascii_lowercase()))
                .collect()),
            "flush" if is_flush_mode(&args[2..]) => {
                self.lock().clear();
                Ok(Reply::OK)
            }
            "flush" => Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
            _ => Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        }
    }
}
