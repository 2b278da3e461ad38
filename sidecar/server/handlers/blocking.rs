//! `BLPOP` and the other commands that wait for an element.

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::failure::Failure;
use tokio::sync::oneshot;

use super::data::distinct;
use crate::commands::args::{Error, Result, timeout};
use crate::commands::spec::{Keys, Spec};
use crate::resp::reply::Reply;
use crate::server::action::{Action, Task, TaskKind};
use crate::server::blocking::pop::{Pop, TOO_MANY_WAITS, is_nothing};
use crate::server::session::Session;

impl<'a> Session<'a> {
    pub fn block(&self, spec: &Spec, args: Vec<Bytes>) -> Result<Action<'a>> {
        let limit = spec.timeout_argument(&args).and_then(|text| timeout(text).ok()?);
        let mut sources = spec.keys_of(self.database, &args)?;
        let keys = distinct(sources.clone())?;
        if matches!(spec.keys, Keys::Span { last: 2, .. }) {
            sources.truncate(1);
        }
        // The command itself reports a bad argument, whatever its keys hold.
        let invocation = self.invocation(args);
        let mut db = invocation.empty_db(wall_clock());
        keys.iter().for_each(|key| db.load(key.clone(), None));
        let on_empty_keys = invocation.run(&mut db).map_err(Error::Needs)?.reply;
        if !is_nothing(&on_empty_keys) {
            return Ok(Action::Reply(Reply::Encoded(on_empty_keys)));
        }
        if !self.server.node.queries.has_room_for(sources.len()) {
            return Err(TOO_MANY_WAITS);
        }
        let (answer, answered) = oneshot::channel();
        let pop = Pop {
            program: invocation.pack(keys),
            invocation,
            sources: distinct(sources)?,
            limit,
            has_left: self.has_left.clone(),
            answer,
        };
        let pops = &self.server.pops;
        let has_left = self.has_left.clone();
        let has_left_while_blocked = self.has_left_while_blocked.clone();
        let work = async move {
            pops.send(pop).ok();
            let result = answered.await.unwrap_or(Err(Failure::TooSlow.into()));
            if has_left.is_cancelled() && !result.as_ref().is_ok_and(|reply| !is_nothing(reply)) {
                has_left_while_blocked.cancel();
            }
            result
        };
        Ok(Action::Task(Task { kind: TaskKind::WritesAnyKey, work: Box::pin(work) }))
    }
}
