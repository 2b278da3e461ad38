//! `BLPOP` and the other commands that wait for an element.

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::failure::Failure;
use tokio::sync::oneshot;

use super::data::distinct;
use crate::commands::args::{Error, Result, timeout};
use crate::commands::spec::{Keys, Spec};
use crate::resp::reply::Reply;
use crate::server::action::Action;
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
        let sources = distinct(sources)?;
        let pops = &self.server.pops;
        let client = self.client.clone();
        let has_left = self.has_left.clone();
        Ok(self.blocking_task(async move |wait| {
            let (answer, answered) = oneshot::channel();
            let program = invocation.pack(keys);
            let stop = wait.stop.clone();
            client.info().wait = Some(wait);
            pops.send(Pop { invocation, program, sources, limit, has_left, stop, answer }).ok();
            answered.await.unwrap_or(Err(Failure::TooSlow.into()))
        }))
    }
}
