//! Undoing a blocking pop whose client has left.

use bytes::Bytes;
use pando::protocol::limits::MAX_VALUE_BYTES;
use pando::protocol::transaction::program::Program;
use redis_protocol::resp3::decode::complete::decode_bytes;
use redis_protocol::resp3::types::BytesFrame;

use super::args::keyword;
use super::program::{ClientOptions, Invocation};
use super::table::lookup;
use crate::resp::reply::format_double;

/// It leaves the element alone if someone has taken it from its destination meanwhile.
const MOVE_BACK: &str = "if redis.call('lrem', KEYS[2], ARGV[1], ARGV[3]) == 1 then \
                         redis.call(ARGV[2], KEYS[1], ARGV[3]) end";

/// The strings and scores of a reply in either protocol, in order.
fn flatten(frame: BytesFrame, words: &mut Vec<Bytes>) {
    match frame {
        BytesFrame::BlobString { data, .. } => words.push(data),
        BytesFrame::Double { data, .. } => words.push(format_double(data).into()),
        BytesFrame::Array { data, .. } => data.into_iter().for_each(|it| flatten(it, words)),
        _ => {}
    }
}

/// The program that returns what `pop` has taken to where it came from, if it has taken anything.
pub fn put_back(pop: &Invocation, reply: &Bytes) -> Option<Program> {
    let args = pop.commands.first()?;
    let mut words = Vec::new();
    flatten(decode_bytes(reply).ok()??.0, &mut words);
    let (first, taken) = words.split_first()?;
    let push = |is_left: bool| Bytes::from(if is_left { "lpush" } else { "rpush" });
    let is_left = |end: &Bytes| keyword(end) == "left";
    let push_back = |is_left| {
        [push(is_left), first.clone()].into_iter().chain(taken.iter().rev().cloned()).collect()
    };
    let move_back = |from_left, to_left| {
        let script = ["eval", MOVE_BACK, "2"].map(Bytes::from).into_iter();
        let arguments = [(if to_left { "1" } else { "-1" }).into(), push(from_left), first.clone()];
        script.chain(args[1..3].iter().cloned()).chain(arguments).collect()
    };
    let command: Vec<Bytes> = match pop.name() {
        "blpop" => push_back(true),
        "brpop" => push_back(false),
        "blmpop" => push_back(is_left(&args[3 + lookup(args).ok()?.keys.names(args).len()])),
        "blmove" => move_back(is_left(&args[3]), is_left(&args[4])),
        "brpoplpush" => move_back(false, true),
        _ => {
            let entries = taken.chunks(2).flat_map(|entry| entry.iter().rev().cloned());
            ["zadd".into(), first.clone(), "nx".into()].into_iter().chain(entries).collect()
        }
    };
    let mut keys = lookup(&command).ok()?.keys_of(pop.database, &command).ok()?;
    keys.dedup();
    // Others may have filled the key up to the usual limit since.
    let client_options = ClientOptions { max_value_bytes: MAX_VALUE_BYTES, ..pop.client_options };
    Some(Invocation::single(client_options, pop.database, command).pack(keys))
}
