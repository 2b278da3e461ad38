//! Commands on all keys, which walk the sites' listings page by page.

use std::pin::pin;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use pando::glob;
use pando::node::front_end::listing::Page;
use pando::protocol::command::failure::Failure;
use pando::protocol::ids::Key;
use pando::protocol::limits::MAX_VALUE_BYTES;
use rand::seq::IteratorRandom;

use crate::commands::args::{Error, Result, ScanOptions, is_flush_mode};
use crate::commands::db::{DATABASES, kind_name};
use crate::commands::program::{ClientOptions, Invocation};
use crate::commands::scan_cursor::{cursor_at, first_hash};
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::session::Session;
use crate::server::state::Server;

const MAX_PENDING_DELETIONS: usize = 4096;

type KeyspaceResult<T> = std::result::Result<T, Failure>;

async fn call(server: &Server, command: &'static str, key: &Key) -> KeyspaceResult<Bytes> {
    let (mut replies, failed) =
        server.run_in_order(&[Invocation::on_key(ClientOptions::INTERNAL, command, key)]).await;
    replies.pop().ok_or(failed.map_or(Failure::Unconfirmed, |failed| failed.failure))
}

/// The name of the key's type, by a linearizable read.
async fn kind_of(server: &Server, key: &Key) -> KeyspaceResult<Option<String>> {
    let reply = call(server, "type", key).await?;
    Ok(Some(String::from_utf8_lossy(reply.get(1..).unwrap_or_default()).trim_end().to_owned())
        .filter(|kind| kind != "none"))
}

/// Some keys with their types, and the cursor of the next page or else 0.
async fn page(
    server: &Server,
    cursor: u64,
    is_wanted: impl Fn(&Key) -> bool,
) -> KeyspaceResult<(Vec<(Key, String)>, u64)> {
    let Some(first_hash) = first_hash(cursor) else { return Ok((Vec::new(), 0)) };
    let Page { mut keys, end } = server.node.queries.list(first_hash).await?;
    let next = end.map(|hash| cursor_at(hash).max(cursor_at(first_hash) + 1));
    keys.retain(|it| is_wanted(&it.key) && next.is_none_or(|next| cursor_at(it.key.hash()) < next));
    let kinds = keys.iter().map(async |it| match it.is_certain {
        true => Ok(it.value.as_ref().map(|value| kind_name(value.kind).to_owned())),
        false => kind_of(server, &it.key).await,
    });
    let kinds = try_join_all(kinds.collect::<Vec<_>>()).await?;
    let keys = keys.into_iter().zip(kinds).filter_map(|(it, kind)| Some((it.key, kind?)));
    Ok((keys.collect(), next.unwrap_or(0)))
}

/// Walks all pages from a cursor.
struct Walk<'a, F> {
    server: &'a Server,
    cursor: Option<u64>,
    is_wanted: F,
}

impl<F: Fn(&Key) -> bool> Walk<'_, F> {
    async fn next(&mut self) -> KeyspaceResult<Option<Vec<Key>>> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let (keys, next) = page(self.server, cursor, &self.is_wanted).await?;
        self.cursor = (next != 0).then_some(next);
        Ok(Some(keys.into_iter().map(|(key, _)| key).collect()))
    }
}

impl<'a> Session<'a> {
    pub fn keyspace_command(&self, name: &str, args: &[Bytes]) -> Result<Action<'a>> {
        let server: &Server = self.server;
        let database = self.database;
        let everywhere = name == "flushall";
        let pattern = args.get(1).filter(|_| name == "keys").cloned();
        let is_wanted = move |key: &Key| {
            (key.database() == database || everywhere && key.database() < DATABASES)
                && pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key.name()))
        };
        let walk = Walk { server, cursor: Some(0), is_wanted };
        Ok(match name {
            "scan" => {
                let cursor = ScanOptions::cursor(&args[1])?;
                let options = ScanOptions::parse(&args[2..], name)?;
                self.task(TaskKind::ReadsAnyKey, scan(server, cursor, database, options))
            }
            "keys" => self.task(TaskKind::ReadsAnyKey, keys(walk)),
            "dbsize" => self.task(TaskKind::ReadsAnyKey, count(walk)),
            "randomkey" => self.task(TaskKind::ReadsAnyKey, random(walk)),
            _ if is_flush_mode(&args[1..]) => self.task(TaskKind::WritesAnyKey, flush(walk)),
            _ => return Err(Error::SYNTAX),
        })
    }
}

async fn scan(
    server: &Server,
    cursor: u64,
    database: u16,
    options: ScanOptions,
) -> KeyspaceResult<Reply> {
    let (keys, next) =
        page(server, cursor, |key| key.database() == database && options.matches(key.name()))
            .await?;
    let keys =
        keys.iter().filter(|(_, kind)| options.kind.as_ref().is_none_or(|wanted| wanted == kind));
    Ok(Reply::Array(vec![
        Reply::text(next.to_string()),
        keys.map(|(key, _)| Reply::text(key.name())).collect(),
    ]))
}

async fn keys(mut walk: Walk<'_, impl Fn(&Key) -> bool>) -> KeyspaceResult<Reply> {
    let mut names = Vec::new();
    let mut bytes = 0;
    while let Some(keys) = walk.next().await? {
        bytes += keys.iter().map(|key| key.name().len() + size_of::<Reply>()).sum::<usize>();
        if bytes > 2 * MAX_VALUE_BYTES {
            return Ok(Reply::error("ERR too many keys match for one reply; use SCAN"));
        }
        names.extend(keys.iter().map(|key| Reply::Bulk(key.name().clone())));
    }
    Ok(Reply::Array(names))
}

async fn count(mut walk: Walk<'_, impl Fn(&Key) -> bool>) -> KeyspaceResult<Reply> {
    let mut count = 0;
    while let Some(keys) = walk.next().await? {
        count += keys.len();
    }
    Ok(count.into())
}

async fn random(mut walk: Walk<'_, impl Fn(&Key) -> bool>) -> KeyspaceResult<Reply> {
    for start in [rand::random::<u64>() / 2, 0] {
        walk.cursor = Some(start);
        while let Some(keys) = walk.next().await? {
            if let Some(key) = keys.into_iter().choose(&mut rand::rng()) {
                return Ok(Reply::text(key.name()));
            }
        }
    }
    Ok(Reply::Nil)
}

/// Lists the next pages while the deletions of earlier ones wait their turn at the front-end.
async fn flush(mut walk: Walk<'_, impl Fn(&Key) -> bool>) -> KeyspaceResult<Reply> {
    let server = walk.server;
    let mut has_begun = false;
    let mut deletions = FuturesUnordered::new();
    loop {
        let page = {
            let mut listing = pin!(walk.next());
            loop {
                tokio::select! {
                    page = &mut listing, if deletions.len() < MAX_PENDING_DELETIONS => break page,
                    Some(deleted) = deletions.next() => confirm(deleted)?,
                }
            }
        };
        let page = page.map_err(|failure| if has_begun { Failure::Unconfirmed } else { failure });
        let Some(keys) = page? else { break };
        has_begun |= !keys.is_empty();
        deletions.extend(keys.into_iter().map(|key| delete(server, key)));
    }
    while let Some(deleted) = deletions.next().await {
        confirm(deleted)?;
    }
    server.tracking.invalidate_everything();
    Ok(Reply::OK)
}

async fn delete(server: &Server, key: Key) -> KeyspaceResult<Bytes> {
    call(server, "del", &key).await
}

/// Other keys are gone by now, so the flush as a whole may have been applied.
fn confirm(deleted: KeyspaceResult<Bytes>) -> KeyspaceResult<()> {
    deleted.map(drop).map_err(|_| Failure::Unconfirmed)
}
