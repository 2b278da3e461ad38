//! `MULTI`, `EXEC` and `WATCH`.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::try_join_all;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;

use crate::commands::args::{Error, Result, keyword};
use crate::commands::program::Invocation;
use crate::commands::spec::{Run, Spec};
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::memory::SMALL_BYTES;
use crate::server::session::{MultiQueue, Session};
use crate::server::watch::Watch;

const MAX_QUEUED_BYTES: usize = 64 << 20;
const TOO_LARGE: Error = Error::fixed("ERR a transaction may hold at most 64 MiB");
const MAX_WATCHES: usize = 10_000;
const WATCH_OVERHEAD_BYTES: usize = 128;

fn is_function_call(args: &[Bytes]) -> bool {
    keyword(&args[0]).starts_with("fcall")
}

impl<'a> Session<'a> {
    /// Notes that a command was rejected, and returns the error for it.
    pub fn abort_transaction(&mut self, command: &Bytes, error: Error) -> Error {
        self.queue
            .iter_mut()
            .for_each(|queue| *queue = MultiQueue { is_aborted: true, ..MultiQueue::default() });
        match error {
            Error::Message(message) if keyword(command) == "exec" => {
                self.queue = None;
                self.watches = Vec::new();
                Error::new(format!(
                    "EXECABORT Transaction discarded because of: {}",
                    message.trim_start_matches("ERR ")
                ))
            }
            error => error,
        }
    }

    pub fn multi(&mut self) -> Result {
        if self.queue.is_some() {
            return Err(Error::fixed("ERR MULTI calls can not be nested"));
        }
        self.queue = Some(MultiQueue::default());
        Ok(Reply::OK)
    }

    pub fn discard(&mut self) -> Result {
        self.queue.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
        self.watches.clear();
        Ok(Reply::OK)
    }

    pub fn enqueue(&mut self, spec: &Spec, mut args: Vec<Bytes>) -> Result {
        let checked = match spec.run {
            Run::Session => Err(Error::new(format!(
                "ERR '{}' is not supported inside a transaction",
                spec.name
            ))),
            // A library may be replaced before the `EXEC`.
            Run::Script(_) if is_function_call(&args) => Ok(()),
            Run::Script(_) => self.resolve_script(spec, &mut args).map(drop),
            Run::Data(_) => Ok(()),
        };
        checked.map_err(|error| self.abort_transaction(&args[0], error))?;
        // One that will not run needs to keep nothing.
        if self.queue.as_ref().is_some_and(|queue| !queue.is_aborted) {
            let bytes = args.iter().map(|arg| arg.len() + 2 * size_of::<Bytes>()).sum();
            let fits = match self.queue.as_ref().map_or(0, |queue| queue.bytes) + bytes {
                ..=MAX_QUEUED_BYTES => self.make_room(bytes),
                _ => Err(TOO_LARGE),
            };
            fits.map_err(|error| self.abort_transaction(&args[0], error))?;
            let queue = self.queue.get_or_insert_default();
            queue.bytes += bytes;
            queue.calls_function |= is_function_call(&args);
            // Copies, since an argument would keep the whole buffer that it was read into.
            queue.commands.push(args.iter().map(|arg| Bytes::copy_from_slice(arg)).collect());
        }
        Ok(Reply::Status("QUEUED".into()))
    }

    /// For more that is to be kept until `EXEC`. Waiting could deadlock, as no queue shrinks before
    /// it is whole.
    fn make_room(&mut self, more: usize) -> Result<()> {
        let memory = &self.server.memory;
        let bytes = self.queued_bytes() + more;
        let allowance =
            if bytes <= SMALL_BYTES { &memory.small_queues } else { &memory.large_queues };
        if self.queue_room.try_resize(bytes, allowance) {
            return Ok(());
        }
        Err(Error::fixed(
            "OOM open transactions fill their share of sidecar.memory_bytes; try again, or send a \
             smaller one",
        ))
    }

    pub fn exec(&mut self) -> Result<Action<'a>> {
        let mut queue = self.queue.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
        let watches = std::mem::take(&mut self.watches);
        if queue.is_aborted {
            return Err(Error::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        for call in queue.commands.iter_mut().filter(|args| is_function_call(args)) {
            self.resolve_function(call)?;
            queue.bytes += call[1].len();
            if queue.bytes > MAX_QUEUED_BYTES {
                return Err(TOO_LARGE);
            }
        }
        let invocation = Invocation {
            client_options: self.client_options,
            database: self.database,
            commands: queue.commands,
            is_exec: true,
        };
        self.submit(&invocation, watches)
    }

    pub fn watch(&mut self, spec: &Spec, args: &[Bytes]) -> Result<Action<'a>> {
        if self.queue.is_some() {
            return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
        }
        let mut keys = spec.keys_of(self.database, args)?;
        if self.watches.len() + keys.len() > MAX_WATCHES {
            return Err(Error::new(format!(
                "ERR a connection may watch at most {MAX_WATCHES} keys"
            )));
        }
        keys.sort();
        keys.dedup();
        keys.retain(|key| self.watches.iter().all(|watch| watch.key != *key));
        let bytes = keys.iter().map(|key| key.name().len() + WATCH_OVERHEAD_BYTES).sum();
        self.make_room(bytes)?;
        self.watched_bytes = self.queued_bytes() + bytes;
        let new: Vec<Watch> =
            keys.iter().map(|key| Watch { key: key.clone(), seen: Arc::default() }).collect();
        self.watches.extend(new.clone());
        let node = &self.server.node;
        Ok(self.task(TaskKind::ReadsAnyKey, async move {
            let since = Instant::now();
            let peeks = new.iter().map(|it| node.step(&it.key, Step::Peek { with_data: false }));
            for (watch, reply) in new.iter().zip(try_join_all(peeks).await?) {
                let StepReply::Holds(_, revision) = reply else { return Err(Failure::TooSlow) };
                watch.seen.set((revision, since)).ok();
            }
            Ok(Reply::OK)
        }))
    }
}
