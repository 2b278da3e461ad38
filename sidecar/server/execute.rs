//! Runs commands on their keys: as one write or read where they have one key, and else as a
//! transaction.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::node::{Handle, wall_clock};
use pando::protocol::{Failure, Key, Revision};
use pando::transaction::{Port, Snapshot, Transaction, Verdict};
use pando::transport::wire::{RelayRequest, Topic};
use tokio::sync::oneshot;

use super::Server;
use super::action::{Action, Fallback, Order, Reach, Task};
use super::credit::Waiter;
use super::multi::Watch;
use super::session::Session;
use super::slowlog::Subject;
use crate::commands::{Db, Error, Need, Program, Result, Run, Spec, lookup};
use crate::resp::Reply;

const MAX_KEYS: usize = 10_000;
const MAX_CHANNELS: usize = 64;
const BRIEF_EXEC_COMMANDS: usize = 16;

/// A program, with all that it takes to run it as a transaction.
#[derive(Clone)]
pub struct Execution {
    pub program: Program,
    pub database: u16,
    /// In order, without repeats.
    pub keys: Vec<Key>,
    pub watches: Vec<Watch>,
}

type Outcome = std::result::Result<Bytes, Failure>;

fn too_many_keys() -> Error {
    Error::new(format!("ERR a command or transaction may touch at most {MAX_KEYS} keys"))
}

impl<'a> Session<'a> {
    pub fn run_command(&mut self, spec: &Spec, mut args: Vec<Bytes>) -> Result<Action<'a>> {
        if matches!(spec.run, Run::Script(_)) && !self.server.scripts.resolve(spec.name, &mut args)
        {
            return self.run_without_keys(&self.prepare(vec![args], false, Vec::new())?.program);
        }
        if spec.timeout_at.is_some() {
            return self.block(spec, args);
        }
        self.run_program(vec![args], false, Vec::new())
    }

    fn run_without_keys(&self, program: &Program) -> Result<Action<'a>> {
        let mut db = Db::new(self.database, wall_clock(), self.setting.max_value_bytes);
        program.run(&mut db).map(|reply| Action::Reply(Reply::Encoded(reply))).map_err(Error::Needs)
    }

    pub fn prepare(
        &self,
        commands: Vec<Vec<Bytes>>,
        is_exec: bool,
        watches: Vec<Watch>,
    ) -> Result<Execution> {
        let mut keys: Vec<Key> = watches.iter().map(|watch| watch.key.clone()).collect();
        for args in &commands {
            keys.extend(lookup(args)?.keys_of(self.database, args)?);
        }
        keys.sort();
        keys.dedup();
        if keys.len() > MAX_KEYS {
            return Err(too_many_keys());
        }
        Ok(Execution {
            program: Program { setting: self.setting, commands, is_exec },
            database: self.database,
            keys,
            watches,
        })
    }

    pub fn run_program(
        &self,
        commands: Vec<Vec<Bytes>>,
        is_exec: bool,
        watches: Vec<Watch>,
    ) -> Result<Action<'a>> {
        let (execution, server) = (self.prepare(commands, is_exec, watches)?, self.server);
        let specs = || {
            execution.program.commands.iter().filter_map(|args| Some((lookup(args).ok()?, args)))
        };
        let scripts: Vec<Bytes> = specs()
            .filter(|(spec, _)| matches!(spec.run, Run::Script(_)))
            .map(|(_, args)| args[1].clone())
            .collect();
        let roams = specs().any(|(spec, _)| spec.roams || spec.name.ends_with("publish"));
        let widths: Vec<Option<bool>> =
            scripts.iter().map(|it| server.scripts.is_wide(it)).collect();
        let is_wide = roams || widths.contains(&Some(true));
        let watched: Option<Vec<Revision>> =
            execution.watches.iter().map(Watch::revision).collect();

        match (&execution.keys[..], watched) {
            ([], _) if !is_wide && scripts.is_empty() => self.run_without_keys(&execution.program),
            ([key], Some(watched)) if !is_wide => {
                let (key, command) =
                    (key.clone(), execution.program.command(watched.first().copied()));
                let name = execution.program.name();
                let is_likely = execution.program.commands.len() > BRIEF_EXEC_COMMANDS
                    || widths.contains(&None);
                let fallback = (is_exec || !scripts.is_empty()).then(|| Fallback {
                    is_likely,
                    settle: Box::new(move |is_needed| {
                        scripts
                            .iter()
                            .for_each(|source| server.scripts.note_width(source, is_needed));
                        is_needed.then(|| execution.into_task(false, server))
                    }),
                });
                // A transaction or a script always sees the current value, and so do the reads
                // between WATCH and EXEC, on which the transaction will act.
                let is_strict = fallback.is_some() || !self.watches.is_empty();
                let max_staleness =
                    if is_strict { Some(Duration::ZERO) } else { self.max_staleness };
                Ok(Action::Submit(Order { name, key, command, max_staleness, fallback }))
            }
            _ => Ok(Action::Task(execution.into_task(roams, server))),
        }
    }
}

impl Execution {
    fn into_task(self, roams: bool, server: &Arc<Server>) -> Task<'_> {
        Task {
            reach: if roams { Reach::Everything } else { Reach::Keys(self.keys.clone()) },
            subject: Some(Subject {
                name: self.program.name(),
                key: self.keys.first().cloned(),
                writes: self.program.writes(),
            }),
            work: Box::pin(self.transact(server)),
        }
    }

    /// For one command that is not a script.
    pub async fn run(&self, server: &Arc<Server>) -> Outcome {
        match &self.keys[..] {
            [key] => server.node.port.call(key.clone(), self.program.command(None)).await,
            _ => self.clone().transact(server).await,
        }
    }

    /// It runs apart from the connection, so that it cleans up even if the client leaves.
    async fn transact(self, server: &Arc<Server>) -> Outcome {
        let ((answer, outcome), shared) = (oneshot::channel(), server.clone());
        server.tasks.spawn(async move {
            let mut transaction = Transaction::new(&shared.node.port, rand::random());
            answer.send(self.complete(&mut transaction, &shared).await).ok();
            transaction.clean_up().await;
        });
        outcome.await.unwrap_or(Err(Failure::Unconfirmed))
    }

    async fn complete<'a>(
        &self,
        transaction: &mut Transaction<'a, Handle<Waiter>>,
        server: &'a Server,
    ) -> Outcome {
        let (queries, mut receivers) = (&server.node.queries, BTreeMap::new());
        while receivers.len() <= MAX_CHANNELS {
            match transaction
                .run(self.keys.clone(), |snapshot| self.judge(snapshot, &receivers))
                .await?
            {
                Judged::Done(reply, messages) => {
                    for (topic, message) in messages {
                        drop(queries.relay(RelayRequest::Publish(topic, Some(message))));
                    }
                    return Ok(reply);
                }
                Judged::NeedsReceivers(topic) => {
                    transaction.clean_up().await;
                    *transaction = Transaction::new(&server.node.port, rand::random());
                    let counts = queries.relay(RelayRequest::Publish(topic.clone(), None)).await;
                    receivers.insert(
                        topic,
                        counts.map_err(|_| Failure::TooSlow)?.iter().map(|it| it.1).sum(),
                    );
                }
            }
        }
        Ok(self.refusal(Reply::error(format!(
            "ERR a transaction may publish on at most {MAX_CHANNELS} channels"
        ))))
    }

    fn refusal(&self, reply: impl Into<Reply>) -> Bytes {
        reply.into().encode(self.program.setting.protocol)
    }

    fn judge(&self, snapshot: &Snapshot, receivers: &BTreeMap<Topic, u64>) -> Verdict<Judged> {
        let unchanged = |result| Verdict::Done { effects: Vec::new(), result };
        if self
            .watches
            .iter()
            .any(|watch| watch.revision() != snapshot.get(&watch.key).map(|it| it.1))
        {
            return unchanged(Judged::Done(self.refusal(Reply::NilArray), Vec::new()));
        }
        let mut db = Db::new(self.database, wall_clock(), self.program.setting.max_value_bytes);
        snapshot.iter().for_each(|(key, (value, _))| db.load(key.clone(), value.clone()));
        db.receivers = receivers.clone();
        match tokio::task::block_in_place(|| self.program.run(&mut db)) {
            Ok(reply) => {
                let result = Judged::Done(reply, std::mem::take(&mut db.messages));
                Verdict::Done { effects: db.into_effects().collect(), result }
            }
            Err(Need::Keys(keys)) if snapshot.len() + keys.len() <= MAX_KEYS => {
                Verdict::Needs(keys)
            }
            Err(Need::Receivers(topic)) => unchanged(Judged::NeedsReceivers(topic)),
            Err(Need::Keys(_) | Need::Sidecar) => {
                unchanged(Judged::Done(self.refusal(too_many_keys()), Vec::new()))
            }
        }
    }
}

enum Judged {
    /// The reply, and the messages to publish.
    Done(Bytes, Vec<(Topic, Bytes)>),
    NeedsReceivers(Topic),
}
