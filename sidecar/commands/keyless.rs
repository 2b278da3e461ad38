//! Commands that touch no key, or all of them.

use bytes::Bytes;
use pando::protocol::transaction::program::PubSubChannel;
use pando::transport::wire::Topic;

use super::args::{Error, NeedsCoordinator, Result, keyword};
use super::db::Db;
use super::spec::{Keys, Spec, read, session};
use crate::resp::reply::Reply;

pub const CONNECTION: &[Spec] = &[
    read("ping", -1, |_, args| match &args[1..] {
        [] => Ok(Reply::Status("PONG".into())),
        [text] => Ok(Reply::Bulk(text.clone())),
        _ => Err(Error::arity("ping")),
    })
    .keys(Keys::None),
    read("echo", 2, |_, args| Ok(Reply::Bulk(args[1].clone()))).keys(Keys::None),
    read("time", 1, |db, _| {
        Ok([db.now.0 / 1_000_000, db.now.0 % 1_000_000]
            .iter()
            .map(|it| Reply::text(it.to_string()))
            .collect())
    })
    .keys(Keys::None),
    session("quit", -1),
    session("reset", 1),
    session("hello", -1),
    session("auth", -2),
    session("select", 2),
    session("client", -2),
    session("info", -1),
    session("command", -1),
    session("config", -2),
    session("slowlog", -2),
];

pub const KEYSPACE: &[Spec] = &[
    session("scan", -2),
    session("keys", 2),
    session("randomkey", 1),
    session("dbsize", 1),
    session("flushdb", -1),
    session("flushall", -1),
];

pub const TRANSACTIONS: &[Spec] = &[
    session("multi", 1),
    session("exec", 1),
    session("discard", 1),
    session("watch", -2).keys(Keys::ALL),
    // Inside a transaction it has nothing left to do.
    read("unwatch", 1, |_, _| Ok(Reply::OK)).keys(Keys::None),
];

pub const PUBSUB: &[Spec] = &[
    read("publish", 3, publish).keys(Keys::None),
    read("spublish", 3, publish).keys(Keys::None),
    session("subscribe", -2),
    session("psubscribe", -2),
    session("ssubscribe", -2),
    session("unsubscribe", -1),
    session("punsubscribe", -1),
    session("sunsubscribe", -1),
    session("pubsub", -2),
];

/// The topic that a Pub/Sub command means by `name`.
pub fn topic(command: &str, name: &[u8]) -> Result<Topic> {
    let name = crate::commands::db::key(0, name)?.name().clone();
    Ok(match command {
        "psubscribe" | "punsubscribe" => Topic::Pattern(name),
        "spublish" | "ssubscribe" | "sunsubscribe" => Topic::ShardChannel(name),
        _ => Topic::Channel(name),
    })
}

/// As part of a transaction or script.
fn publish(db: &mut Db, args: &[Bytes]) -> Result {
    let name = crate::commands::db::key(0, &args[1])?.name().clone();
    let channel = PubSubChannel { name, is_sharded: keyword(&args[0]) == "spublish" };
    let receivers = db.view.as_ref().ok_or(Error::Needs(NeedsCoordinator))?.receivers(&channel);
    db.charge(args[2].len())?;
    db.messages.push((channel, args[2].clone()));
    Ok(Reply::Integer(receivers as i64))
}
