//! The forms that no one Redis release can vouch for, as transcripts.

use bytes::Bytes;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::ids::{GroupId, Key, WallTime};

use super::program::{ClientOptions, Invocation, Redis};
use super::table::lookup;
use crate::resp::reply::{Protocol, Reply};

/// Runs lines of `COMMAND -> reply` on the key `k`.
fn transcript(lines: &str) {
    let key = Key::new(0, "k".into());
    let mut value = None::<Value>;
    for line in lines.trim().lines() {
        let (request, expected) = line.split_once("->").unwrap();
        let args: Vec<Bytes> = request.split_whitespace().map(|it| it.to_owned().into()).collect();
        let client_options =
            ClientOptions { max_value_bytes: 20, may_page: true, ..ClientOptions::INTERNAL };
        let reply = match lookup(&args) {
            Err(error) => Reply::from(error).encode(Protocol::Resp2),
            Ok(_) => {
                let command =
                    Invocation::single(client_options, 0, args).pack(vec![key.clone()]).command;
                let mut shown = value.clone();
                shown.iter_mut().filter(|_| !command.needs_data).for_each(|it| it.data.clear());
                let applied = Redis.apply(
                    &command.args,
                    CurrentValue {
                        key: &key,
                        value: shown.as_ref(),
                        revision: <_>::default(),
                        has_history: true,
                        now: WallTime(1_000_000),
                        group: GroupId::UNKNOWN,
                        pages: &<_>::default(),
                        staged: None,
                    },
                );
                match applied.effect {
                    Effect::Keep => {}
                    Effect::Put(new) => value = Some(new),
                    _ => value = None,
                }
                applied.reply.encode()
            }
        };
        assert_eq!(
            str::from_utf8(&reply).unwrap().replace("\r\n", " ").trim(),
            expected.trim(),
            "{line}"
        );
    }
}

#[test]
fn cas_and_cad() {
    transcript(
        "CAS k a b          -> :-1
         CAD k a            -> :-1
         SET k a EX 100     -> +OK
         CAS k x b          -> :0
         TTL k              -> :100
         CAS k a b          -> :1
         TTL k              -> :-1
         cas k b c px 1500  -> :1
         PTTL k             -> :1500
         CAS k c d EX 0     -> -ERR invalid expire time in 'cas' command
         CAS k c d EX       -> -ERR syntax error
         CAD k b            -> :0
         CAD k c            -> :1
         EXISTS k           -> :0",
    );
}

#[test]
fn conditional_set() {
    transcript(
        "SET k a IFEQ x         -> $-1
         SET k a XX             -> $-1
         SET k a IFNE x         -> +OK
         SET k b IFNE a         -> $-1
         SET k b IFEQ a GET     -> $1 a
         SET k c NX GET         -> $1 b
         SET k c NX IFEQ b      -> -ERR syntax error
         SET k c IFEQ           -> -ERR syntax error
         SET k c EX 1 KEEPTTL   -> -ERR syntax error
         SET k 123456789012345678901 -> -ERR a value may hold at most 20 bytes (max_value_bytes)
         GET k                  -> $1 b",
    );
}

#[test]
fn digests_and_conditional_deletes() {
    transcript(
        "DIGEST k                        -> $-1
         SET k a IFDEQ 9555e8555c62dcfd  -> $-1
         SET k hello IFDNE 0             -> +OK
         DIGEST k                        -> $16 9555e8555c62dcfd
         SET k a IFDEQ 9555              -> -ERR must be exactly 16 hexadecimal characters
         SET k a IFDNE 9555e8555c62dcfd  -> $-1
         DELEX k IFDNE 9555e8555c62dcfd  -> :0
         DELEX k IFNE hello              -> :0
         DELEX k IF hello                -> -ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE
         DELEX k IFEQ                    -> -ERR wrong number of arguments for 'delex' command
         SET k a IFDEQ 9555E8555C62DCFD  -> +OK
         DELIFEQ k b                     -> :0
         DELIFEQ k a                     -> :1
         SET k a                         -> +OK
         DELEX k IFEQ a                  -> :1
         DELEX k                         -> :0",
    );
}

#[test]
fn counters() {
    transcript(
        "INCR k                        -> :1
         SET k 9223372036854775807 EX 9 -> +OK
         INCR k                        -> -ERR increment or decrement would overflow
         DECRBY k 7                    -> :9223372036854775800
         TTL k                         -> :9
         SET k 01                      -> +OK
         INCR k                        -> -ERR value is not an integer or out of range",
    );
}
