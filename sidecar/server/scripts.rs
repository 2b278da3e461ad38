//! The scripts that this sidecar knows by their digest.

use std::sync::{Mutex, MutexGuard};

use bytes::Bytes;
use indexmap::IndexMap;

use crate::commands::args::{Error, MANY, Result, help, is_flush_mode, keyword, subcommand};
use crate::commands::script::check;
use crate::commands::script::sandbox::sha1;
use crate::commands::script::shebang::ScriptSource;
use crate::resp::reply::Reply;

/// For each of the two caches.
const MAX_SCRIPTS: usize = 4096;
const MAX_BYTES: usize = 32 << 20;

pub struct Scripts {
    caches: Mutex<Caches>,
    max_bytes: usize,
}

/// They are kept apart so that an app which makes up a script for each `EVAL` cannot push out those
/// that others have loaded.
#[derive(Default)]
struct Caches {
    loaded: ScriptCache,
    evaluated: ScriptCache,
}

/// The oldest make room for new ones. Clients load a script again when they get `NOSCRIPT`.
#[derive(Default)]
struct ScriptCache {
    by_digest: IndexMap<Vec<u8>, Script>,
    bytes: usize,
}

struct Script {
    source: Bytes,
    /// Its latest run needed a coordinator, so the next goes straight to one.
    needed_coordinator: bool,
}

impl ScriptCache {
    fn insert(&mut self, digest: &str, source: &[u8], max_bytes: usize) {
        if self.by_digest.contains_key(digest.as_bytes()) {
            return;
        }
        self.bytes += source.len();
        while (self.bytes > max_bytes || self.by_digest.len() >= MAX_SCRIPTS)
            && let Some((_, oldest)) = self.by_digest.shift_remove_index(0)
        {
            self.bytes -= oldest.source.len();
        }
        let script = Script { source: Bytes::copy_from_slice(source), needed_coordinator: false };
        self.by_digest.insert(digest.into(), script);
    }
}

impl Caches {
    fn get(&mut self, digest: &[u8]) -> Option<&mut Script> {
        self.loaded.by_digest.get_mut(digest).or_else(|| self.evaluated.by_digest.get_mut(digest))
    }
}

impl Scripts {
    pub fn new(memory_bytes: usize) -> Self {
        Self { caches: Mutex::default(), max_bytes: MAX_BYTES.min(memory_bytes / 2) }
    }

    fn lock(&self) -> MutexGuard<'_, Caches> {
        self.caches.lock().expect("no holder panics")
    }

    pub fn len(&self) -> usize {
        let Caches { loaded, evaluated } = &*self.lock();
        let others = evaluated.by_digest.keys().filter(|it| !loaded.by_digest.contains_key(*it));
        loaded.by_digest.len() + others.count()
    }

    /// Keeps a place for what [`Self::note_run`] learns of a script or a packed call of a function.
    pub fn remember(&self, source: &[u8]) {
        self.lock().evaluated.insert(&sha1(source), source, self.max_bytes);
    }

    /// Turns an `EVALSHA` into an `EVAL`, and remembers an `EVAL`'s script. One that declares that it
    /// writes nothing becomes an `EVAL_RO`. Returns whether there is a sound script; if not, running
    /// the command gives the error.
    pub fn resolve(&self, command: &str, args: &mut [Bytes]) -> bool {
        if command.starts_with("evalsha") {
            let known = self.lock().get(&args[1].to_ascii_lowercase()).map(|it| it.source.clone());
            let Some(source) = known else { return false };
            args[0] = command.replace("sha", "").into();
            args[1] = source;
        } else if self.lock().get(sha1(&args[1]).as_bytes()).is_none() {
            if check(&args[1]).is_err() {
                return false;
            }
            self.remember(&args[1]);
        }
        if ScriptSource::parse(&args[1]).is_ok_and(|it| it.may_write == Some(false)) {
            args[0] = "eval_ro".into();
        }
        true
    }

    pub fn needed_coordinator(&self, source: &[u8]) -> bool {
        let digest = sha1(source);
        self.lock().get(digest.as_bytes()).is_some_and(|script| script.needed_coordinator)
    }

    pub fn note_run(&self, source: &[u8], needed_coordinator: bool) {
        let digest = sha1(source);
        if let Some(script) = self.lock().get(digest.as_bytes()) {
            script.needed_coordinator = needed_coordinator;
        }
    }

    pub fn command(&self, args: &[Bytes]) -> Result {
        let known = [
            ("load", 1..=1),
            ("exists", 1..=MANY),
            ("flush", 0..=MANY),
            ("kill", 0..=0),
            ("debug", 1..=1),
            ("help", 0..=0),
        ];
        match subcommand(args, &known)?.as_str() {
            "load" => {
                check(&args[2])?;
                let digest = sha1(&args[2]);
                self.lock().loaded.insert(&digest, &args[2], self.max_bytes);
                Ok(Reply::text(digest))
            }
            "exists" => {
                let is_known =
                    |digest: &Bytes| self.lock().get(&digest.to_ascii_lowercase()).is_some();
                Ok(args[2..].iter().map(is_known).collect())
            }
            "flush" if is_flush_mode(&args[2..]) => {
                *self.lock() = Caches::default();
                Ok(Reply::OK)
            }
            "flush" => Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
            "debug" if keyword(&args[2]) == "no" => Ok(Reply::OK),
            "debug" => {
                Err(Error::fixed("ERR Pando has no debugger, since a script may run on any node"))
            }
            "help" => Ok(help(
                "SCRIPT",
                &["LOAD script", "EXISTS sha1 [sha1 ...]", "FLUSH [ASYNC|SYNC]", "KILL"],
            )),
            _ => Err(Error::NOT_BUSY),
        }
    }
}
