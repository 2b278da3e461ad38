//! `CONFIG`, and the task that follows the one setting which all sidecars share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::glob;
use pando::protocol::command::failure::Failure;
use pando::transport::wire::Topic;

use crate::commands::args::{Error, MANY, Result, excerpt, help, keyword, subcommand};
use crate::commands::db::DATABASES;
use crate::commands::events::EventClasses;
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::session::Session;
use crate::server::slowlog;
use crate::server::state::Server;
use crate::server::stats::Counters;
use crate::server::tracking::MAX_TRACKED_KEYS;

const EVENTS: &str = "notify-keyspace-events";
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Among the clients that listen to topics.
const LISTENER: u64 = u64::MAX - 1;

/// These tune how Redis lays out and frees its memory, and change no data. Set-up scripts give them
/// values, so they are taken and shown again. Each has Redis's default.
const INERT: &[(&str, &str)] = &[
    ("hash-max-listpack-entries", "512"),
    ("hash-max-listpack-value", "64"),
    ("lazyfree-lazy-eviction", "no"),
    ("lazyfree-lazy-expire", "no"),
    ("lazyfree-lazy-server-del", "no"),
    ("lazyfree-lazy-user-del", "no"),
    ("lazyfree-lazy-user-flush", "no"),
    ("list-compress-depth", "0"),
    ("list-max-listpack-size", "-2"),
    ("set-max-intset-entries", "512"),
    ("set-max-listpack-entries", "128"),
    ("set-max-listpack-value", "64"),
    ("zset-max-listpack-entries", "128"),
    ("zset-max-listpack-value", "64"),
];

/// Settings whose value is what it is, each with the reason.
fn fixed(server: &Server) -> Vec<(&'static str, String, &'static str)> {
    let durable = "every write is on disk before its reply";
    let evicts_nothing = "Pando keeps its data on disk, and evicts nothing";
    let constant = "it is fixed in Pando";
    vec![
        ("appendfsync", "always".into(), durable),
        ("appendonly", "yes".into(), durable),
        ("databases", DATABASES.to_string(), "can't set immutable config"),
        ("hll-sparse-max-bytes", "3000".into(), constant),
        (
            "maxclients",
            server.config.max_clients.to_string(),
            "set sidecar.max_clients in the config file",
        ),
        ("maxmemory", "0".into(), evicts_nothing),
        ("maxmemory-policy", "noeviction".into(), evicts_nothing),
        (
            "proto-max-bulk-len",
            server.config.max_value_bytes.to_string(),
            "set sidecar.max_value_bytes in the config file",
        ),
        ("save", String::new(), durable),
        ("slowlog-max-len", slowlog::MAX_ENTRIES.to_string(), constant),
        ("stream-node-max-entries", "100".into(), constant),
        ("timeout", "0".into(), "a sidecar never closes an idle connection"),
        ("tracking-table-max-keys", MAX_TRACKED_KEYS.to_string(), constant),
    ]
}

/// Keeps the sidecar's copy of `notify-keyspace-events` up to date, for as long as it runs.
pub async fn follow_settings(server: Arc<Server>) {
    let settings = &server.settings;
    let topic = Topic::ChangesTo(settings.events_key.name().clone());
    drop(server.node.queries.listen(LISTENER, vec![topic], Some(server.on_change.clone())));
    loop {
        server.node.ready().wait_for(|is_ready| *is_ready).await.ok();
        match read_events(&server).await {
            Ok(()) => settings.doubted.notified().await,
            Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
        }
    }
}

async fn read_events(server: &Server) -> std::result::Result<(), Failure> {
    let (letters, _) = server.read_system_key(&server.settings.events_key).await?;
    server.settings.learn_events(&letters);
    Ok(())
}

async fn write_events(
    server: &Server,
    classes: EventClasses,
) -> std::result::Result<Reply, Failure> {
    let letters = Bytes::from(classes.letters());
    let written = server.update_system_key(&server.settings.events_key, |_| Ok(letters.clone()));
    if written.await? == Ok(true) {
        server.settings.learn_events(&letters);
        // By then the other sidecars have heard of it and read it.
        tokio::time::sleep(server.node.port.patience()).await;
    }
    Ok(Reply::OK)
}

impl<'a> Session<'a> {
    pub fn config(&self, args: &[Bytes]) -> Result<Action<'a>> {
        let known = [
            ("get", 1..=MANY),
            ("set", 2..=MANY),
            ("resetstat", 0..=0),
            ("rewrite", 0..=0),
            ("help", 0..=0),
        ];
        Ok(match subcommand(args, &known)?.as_str() {
            "get" => self.get_settings(&args[2..]),
            "set" => self.set_settings(&args[2..])?,
            "resetstat" => {
                let server = self.server;
                self.task(TaskKind::ReadsAnyKey, async move {
                    *server.stats.lock() = Counters::default();
                    Ok(Reply::OK)
                })
            }
            "rewrite" => return Err(Error::fixed("ERR Pando never rewrites its config file")),
            _ => {
                let forms =
                    ["GET pattern [pattern ...]", "SET name value [name value ...]", "RESETSTAT"];
                Action::Reply(help("CONFIG", &forms))
            }
        })
    }

    fn get_settings(&self, patterns: &[Bytes]) -> Action<'a> {
        let server: &Server = self.server;
        let patterns = patterns.to_vec();
        let is_wanted = move |name: &str| {
            patterns.iter().any(|it| glob::matches(&it.to_ascii_lowercase(), name.as_bytes()))
        };
        // As a task it follows an earlier CONFIG SET, and yet needs no site.
        self.task(TaskKind::ReadsAnyKey, async move {
            let mut all =
                Vec::from_iter(fixed(server).into_iter().map(|it| (it.0.to_owned(), it.1)));
            all.push((EVENTS.into(), server.settings.notified_events().to_string()));
            for (name, default) in INERT {
                let value = server.settings.inert().get(name).cloned().unwrap_or((*default).into());
                all.extend(older_name(name).map(|older| (older, value.clone())));
                all.push(((*name).into(), value));
            }
            all.retain(|(name, _)| is_wanted(name));
            Ok(Reply::map(all.iter().map(|(name, value)| (name.as_str(), Reply::text(value)))))
        })
    }

    /// It changes all of them or none.
    fn set_settings(&self, pairs: &[Bytes]) -> Result<Action<'a>> {
        if !pairs.len().is_multiple_of(2) {
            return Err(Error::SYNTAX);
        }
        let server: &Server = self.server;
        let mut events = None;
        let mut inert = Vec::new();
        for pair in pairs.chunks(2) {
            let name = keyword(&pair[0]);
            let refusal = |why: &str| {
                let name = excerpt(&pair[0], 128);
                Error::new(format!(
                    "ERR CONFIG SET failed (possibly related to argument '{name}') - {why}"
                ))
            };
            let is_named = |known: &str| known == name || older_name(known).as_ref() == Some(&name);
            if name == EVENTS {
                let why = "Invalid event class character. Use 'Ag$lshzxeKEtmdnoc'.";
                events = Some(EventClasses::parse(&pair[1]).ok_or_else(|| refusal(why))?);
            } else if let Some((known, _)) = INERT.iter().find(|(known, _)| is_named(known)) {
                inert.push((*known, excerpt(&pair[1], 32).into_owned()));
            } else {
                match fixed(server).into_iter().find(|it| it.0 == name) {
                    Some((_, value, _)) if pair[1].eq_ignore_ascii_case(value.as_bytes()) => {}
                    Some((_, _, why)) => return Err(refusal(why)),
                    None => return Err(refusal("it has no meaning in Pando")),
                }
            }
        }
        if events.is_some() && server.node.port.has_outdated_node() {
            return Err(Error::fixed(
                "ERR notifications cannot be set until every site and sidecar is upgraded",
            ));
        }
        Ok(self.task(TaskKind::ReadsAnyKey, async move {
            if let Some(classes) = events {
                write_events(server, classes).await?;
            }
            server.settings.inert().extend(inert);
            Ok(Reply::OK)
        }))
    }
}

/// What Redis called the setting before version 7.
fn older_name(name: &str) -> Option<String> {
    (name.contains("listpack") && !name.starts_with("set"))
        .then(|| name.replace("listpack", "ziplist"))
}
