//! Commands that touch no key, or all of them.

use bytes::Bytes;
use pando::protocol::transaction::inquiry::PubSubChannel;
use pando::transport::wire::Topic;

use super::args::{Error, NeedsCoordinator, Result, at_least, integer, keyword, timeout_in_ms};
use super::db::{Db, database};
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
    read("select", 2, |db, args| {
        db.database = database(&args[1])?;
        Ok(Reply::OK)
    })
    .keys(Keys::None)
    .with_undeclared_keys(),
    session("client", -2),
];

pub const SERVER: &[Spec] = &[
    session("info", -1),
    session("command", -1),
    session("config", -2),
    session("slowlog", -2),
    session("monitor", 1),
    read("role", 1, |_, _| {
        Ok(Reply::Array(vec![Reply::text("master"), 0.into(), Reply::Array(Vec::new())]))
    })
    .keys(Keys::None),
    // Inside a transaction nothing has been acknowledged yet. By themselves they are the server's.
    read("wait", 3, |_, args| wait(args, 0)).keys(Keys::None),
    read("waitaof", 4, |_, args| wait(args, 0)).keys(Keys::None),
    read("readonly", 1, no_cluster).keys(Keys::None),
    read("readwrite", 1, no_cluster).keys(Keys::None),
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

pub const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");

fn no_cluster(_: &mut Db, _: &[Bytes]) -> Result {
    Err(NO_CLUSTER)
}

/// `WAIT` and `WAITAOF`, for writes that are on the disks of that many sites. One of those counts as
/// the server itself, and the others as its replicas.
pub fn wait(args: &[Bytes], sites: usize) -> Result {
    let replicas = sites.saturating_sub(1);
    let (reply, limit) = match args {
        [_, local, count, limit] => {
            if !(0..=1).contains(&integer(local)?) {
                return Err(Error::fixed("ERR value is out of range, value must between 0 and 1"));
            }
            at_least(0, count, Error::NOT_POSITIVE)?;
            ([sites.min(1), replicas].into_iter().collect(), limit)
        }
        _ => integer(&args[1]).map(|_| (replicas.into(), &args[2]))?,
    };
    timeout_in_ms(limit).map(|_| reply)
}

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
