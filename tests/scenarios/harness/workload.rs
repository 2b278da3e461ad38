//! The commands of the stories, the machine that runs them, and the client that waits for one.
//!
//! `GET key`, `SET key text` and `INCR key` are on one key. `TRANSFER amount from to` is a program,
//! which takes from one number and adds to another.

use std::time::Duration;

use bytes::Bytes;
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::Applied;
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::front_end::client::{Answered, Client, Evidence};
use pando::protocol::ids::Key;
use pando::protocol::transaction::program::{Program, ProgramResult, View};

pub const TEXT_KIND: u8 = 0;
/// Values are padded to this length, since a short one rides in its header and is not split.
const VALUE_BYTES: usize = 200;

pub fn key(name: &str) -> Key {
    Key::new(0, Bytes::copy_from_slice(name.as_bytes()))
}

pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap().trim_end()
}

fn value(text: impl std::fmt::Display) -> Value {
    Value { kind: TEXT_KIND, expires_at: None, data: format!("{text:<VALUE_BYTES$}").into() }
}

fn number(value: Option<&Value>) -> i64 {
    value.map_or(0, |value| text(&value.data).parse().unwrap())
}

fn words(args: &[Bytes]) -> Vec<&str> {
    args.iter().map(|arg| text(arg)).collect()
}

pub enum Request {
    OnKey(Key, Command),
    Program(Program),
}

impl Request {
    pub fn parse(line: &'static str) -> Self {
        let args: Vec<Bytes> = line.split(' ').map(Bytes::from).collect();
        let command =
            |writes, needs_data| Command { writes, needs_data, args: args.clone(), step: None };
        match words(&args)[..] {
            ["GET", name] => Self::OnKey(key(name), command(false, true)),
            ["SET", name, _] => Self::OnKey(key(name), command(true, false)),
            ["INCR", name] => Self::OnKey(key(name), command(true, true)),
            ["TRANSFER", _, from, to] => {
                let keys = vec![key(from), key(to)];
                Self::Program(Program { keys, command: command(true, true) })
            }
            _ => panic!("there is no command like {line}"),
        }
    }
}

pub struct TinyMachine;

impl Machine for TinyMachine {
    fn apply(&self, args: &[Bytes], found: CurrentValue) -> Applied {
        let (effect, reply) = match words(args)[..] {
            ["GET", _] => (Effect::Keep, found.value.map_or("nil", |it| text(&it.data)).into()),
            ["SET", _, new] => (Effect::Put(value(new)), "OK".into()),
            ["INCR", _] => {
                let sum = number(found.value) + 1;
                (Effect::Put(value(sum)), sum.to_string())
            }
            _ => return Applied::needs_coordinator(Duration::ZERO),
        };
        Applied::answer(effect, reply.into())
    }

    fn run(&self, program: &Program, view: &View) -> ProgramResult {
        let amount: i64 = text(&program.command.args[1]).parse().unwrap();
        let changes = program.keys.iter().zip([-amount, amount]).map(|(key, change)| {
            (key.clone(), Some(value(number(view.get(key).value.as_ref()) + change)))
        });
        ProgramResult {
            changes: changes.collect(),
            page_copies: Vec::new(),
            reply: "OK".into(),
            spent: Duration::ZERO,
        }
    }
}

/// A client that always has room for its reply.
pub struct Caller {
    session: u64,
    evidence: Evidence,
    finish: Box<dyn FnOnce(Answered)>,
}

impl Caller {
    pub fn new(session: u64, finish: Box<dyn FnOnce(Answered)>) -> Self {
        Self { session, evidence: Evidence::default(), finish }
    }
}

impl Client for Caller {
    fn session(&self) -> u64 {
        self.session
    }

    fn is_next(&self) -> bool {
        true
    }

    fn reserve(&mut self, _: usize) -> bool {
        true
    }

    fn is_gone(&self) -> bool {
        false
    }

    fn evidence(&mut self) -> &mut Evidence {
        &mut self.evidence
    }

    fn finish(self, result: Result<Bytes, Failure>) {
        (self.finish)(Answered { result, evidence: self.evidence });
    }
}
