//! Pops that wait. The sites hint at changes, so waiting costs only a near read now and then.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use pando::protocol::Key;
use pando::transport::wire::Topic;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::Server;
use super::action::{Action, Reach, Task};
use super::keyspace::kind_of;
use super::session::Session;
use crate::commands::{Error, Keys, Result, Spec, timeout};
use crate::resp::Reply;

/// In case a hint is lost.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Listens for hints until it is dropped.
struct Hints<'a> {
    server: &'a Server,
    client: u64,
    topics: Vec<Topic>,
    arrived: Arc<Notify>,
}

impl<'a> Hints<'a> {
    fn listen(server: &'a Server, client: u64, keys: &[Key]) -> Self {
        let (topics, arrived): (Vec<_>, Arc<Notify>) =
            (keys.iter().cloned().map(Topic::Key).collect(), Arc::default());
        let notify = arrived.clone();
        drop(server.node.queries.listen(
            client,
            topics.clone(),
            Some(Arc::new(move |_, _, _| notify.notify_one())),
        ));
        Self { server, client, topics, arrived }
    }
}

impl Drop for Hints<'_> {
    fn drop(&mut self) {
        drop(self.server.node.queries.listen(self.client, std::mem::take(&mut self.topics), None));
    }
}

impl<'a> Session<'a> {
    pub fn block(&self, spec: &Spec, args: Vec<Bytes>) -> Result<Action<'a>> {
        // The command itself reports a bad timeout, in its turn among the other arguments.
        let limit = spec.timeout_argument(&args).and_then(|text| timeout(text).ok()?);
        let mut sources = spec.keys_of(self.database, &args)?;
        if matches!(spec.keys, Keys::Span { last: 2, .. }) {
            sources.truncate(1);
        }
        if !self.server.node.queries.has_room_for(sources.len()) {
            return Err(Error::fixed(
                "ERR this sidecar's clients wait on too many keys and channels",
            ));
        }
        let execution = self.prepare(vec![args], false, Vec::new())?;
        let (server, client, hung_up, protocol) =
            (self.server, self.id(), self.hung_up.clone(), self.setting.protocol);
        let work = async move {
            let hints = Hints::listen(server, client, &sources);
            let mut expiry = std::pin::pin!(sleep(limit.unwrap_or(Duration::MAX)));
            let nothing = [Reply::NilArray, Reply::Nil].map(|reply| reply.encode(protocol));
            let mut is_worth_trying = true;
            loop {
                if is_worth_trying {
                    let reply = execution.run(server).await?;
                    if !nothing.contains(&reply) {
                        return Ok(reply);
                    }
                }
                tokio::select! {
                    biased;
                    () = hung_up.cancelled() => return Ok(nothing[0].clone()),
                    () = &mut expiry => return Ok(nothing[0].clone()),
                    () = hints.arrived.notified() => {}
                    () = sleep(POLL_INTERVAL) => {}
                }
                let kinds = try_join_all(sources.iter().map(|key| kind_of(server, key))).await?;
                is_worth_trying = kinds.iter().any(Option::is_some) && !hung_up.is_cancelled();
            }
        };
        Ok(Action::Task(Task { reach: Reach::Everything, subject: None, work: Box::pin(work) }))
    }
}
