//! Clients that race on a few keys at a time and write down all that they see.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use redis::{Cmd, Connection, Value, cmd};

use crate::cluster::connect;
use crate::history::{Call, TIME_TO_LIVE_MS, may_set_expiry};
use crate::progress::Progress;
use crate::register::Op;

const HOT_KEYS: usize = 6;
/// A key is retired after this many calls, or unknown outcomes, which keeps its check quick.
const CALLS_PER_KEY: usize = 120;
const UNKNOWNS_PER_KEY: usize = 2;
/// A key is read once this many later ones exist, and deleted after as many again. So a long run
/// keeps a steady amount of data.
const KEYS_BEFORE_REVIEW: usize = 1000;
const CAS_SCRIPT: &str = "\
    local value = redis.call('GET', KEYS[1]) \
    if not value then return -1 elseif value ~= ARGV[1] then return 0 end \
    redis.call('SET', KEYS[1], ARGV[2]) \
    return 1";

pub struct Workload {
    prefix: String,
    /// Redis has no `CAS`, and gets a script instead.
    has_cas: bool,
    began: Instant,
    pub log: Mutex<Log>,
}

#[derive(Default)]
pub struct Log {
    pub keys: BTreeMap<Key, Vec<Call>>,
    hot: Vec<Key>,
    pub answered: u64,
    pub refused: u64,
    pub unknown: u64,
    /// Replies that no command should get.
    pub surprises: Vec<String>,
    /// In nanoseconds, of the commands that were answered.
    pub latencies: Vec<i64>,
    numbers_used: i64,
    keys_reviewed: usize,
    keys_deleted: usize,
    /// Old keys whose deletion failed.
    undeleted: Vec<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(usize);

impl Key {
    /// The other keys hold values long enough to be coded.
    fn is_counter(self) -> bool {
        self.0.is_multiple_of(2)
    }

    fn text(self, number: i64) -> String {
        if self.is_counter() { number.to_string() } else { format!("{number} ").repeat(200) }
    }

    fn number(self, text: &[u8]) -> Option<i64> {
        let number = str::from_utf8(text).ok()?.split(' ').next()?.parse().ok()?;
        (self.text(number).as_bytes() == text).then_some(number)
    }
}

impl Log {
    fn new_key(&mut self) -> Key {
        let key = Key(self.keys.len());
        self.keys.insert(key, Vec::new());
        key
    }

    fn next_call(&mut self, rng: &mut StdRng) -> (Key, Op) {
        // Far apart, so that no sum of increments passes for a value that was set.
        self.numbers_used += 1_000_000;
        let new = self.numbers_used;
        if self.keys_reviewed + KEYS_BEFORE_REVIEW < self.keys.len() {
            self.keys_reviewed += 1;
            return (Key(self.keys_reviewed - 1), Op::Get);
        }
        if self.keys_deleted + KEYS_BEFORE_REVIEW < self.keys_reviewed {
            self.keys_deleted += 1;
            return (Key(self.keys_deleted - 1), Op::Delete);
        }
        // Not at once, or a client that is cut off would do nothing else.
        if rng.random_bool(0.2)
            && let Some(key) = self.undeleted.pop()
        {
            return (key, Op::Delete);
        }
        if rng.random_bool(0.15) {
            // Written once and read only much later, where a lost write cannot hide.
            return (self.new_key(), Op::Set(new));
        }
        self.hot.retain(|key| {
            let calls = &self.keys[key];
            calls.len() < CALLS_PER_KEY
                && calls.iter().filter(|it| it.ended.is_none()).count() < UNKNOWNS_PER_KEY
        });
        while self.hot.len() < HOT_KEYS {
            let key = self.new_key();
            self.hot.push(key);
        }
        let key = self.hot[rng.random_range(0..HOT_KEYS)];
        let last_read = self.keys[&key].iter().rev().find(|call| call.op == Op::Get);
        let old = last_read.and_then(|call| call.reply?).unwrap_or(0);
        let op = match rng.random_range(0..20) {
            0..8 => Op::Get,
            8..12 if key.is_counter() => Op::Add(1),
            8..14 => Op::Set(new),
            14..17 => Op::Swap { old, new },
            17 => Op::SetIfAbsent(new),
            18 if may_set_expiry() => Op::SetExpiring(new),
            _ => Op::Delete,
        };
        (key, op)
    }
}

/// Zero leaves the connection as it is, so that any Redis can be checked.
pub fn connect_allowing(url: &str, staleness: Duration) -> redis::RedisResult<Connection> {
    let mut connection = connect(url)?;
    if !staleness.is_zero() {
        cmd("CLIENT").arg("STALENESS").arg(staleness.as_millis() as u64).exec(&mut connection)?;
    }
    Ok(connection)
}

impl Workload {
    pub fn new(prefix: &str, connection: &mut Connection) -> Self {
        // The key does not exist, so this writes nothing.
        let probe = cmd("CAS").arg(format!("{prefix}probe")).arg(&["", ""]).exec(connection);
        let has_cas = !probe.is_err_and(|error| error.to_string().contains("unknown command"));
        Self { prefix: prefix.into(), has_cas, began: Instant::now(), log: Mutex::default() }
    }

    pub fn name(&self, key: Key) -> String {
        format!("{}{}", self.prefix, key.0)
    }

    pub fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    pub fn command(&self, key: Key, op: Op) -> Cmd {
        let (name, args) = match op {
            Op::Get => ("GET", vec![]),
            Op::Set(number) => ("SET", vec![key.text(number)]),
            Op::SetExpiring(number) => {
                ("SET", vec![key.text(number), "PX".into(), TIME_TO_LIVE_MS.to_string()])
            }
            Op::SetIfAbsent(number) => ("SET", vec![key.text(number), "NX".into()]),
            Op::Swap { old, new } if self.has_cas => ("CAS", vec![key.text(old), key.text(new)]),
            Op::Swap { old, new } => {
                let args = [self.name(key), key.text(old), key.text(new)];
                return cmd("EVAL").arg(CAS_SCRIPT).arg(1).arg(&args).clone();
            }
            Op::Add(amount) => ("INCRBY", vec![amount.to_string()]),
            Op::Delete => ("DEL", vec![]),
        };
        let mut command = cmd(name);
        command.arg(self.name(key)).arg(args);
        command
    }

    /// Writes down a call and its reply, which is `None` if the connection broke. Returns whether
    /// the outcome is certain.
    pub fn record(
        &self,
        (key, op): (Key, Op),
        (began, staleness): (i64, Duration),
        reply: Option<Value>,
    ) -> bool {
        let ended = self.now();
        let log = &mut *self.log.lock().expect("no holder panics");
        let reply = match reply {
            Some(Value::Nil) => Some(None),
            Some(Value::Okay) => Some(Some(1)),
            Some(Value::Int(number)) => Some(Some(number)),
            Some(Value::BulkString(text)) if key.number(&text).is_some() => Some(key.number(&text)),
            Some(Value::ServerError(error)) if error.code() == "TRYAGAIN" => {
                log.refused += 1;
                return false;
            }
            Some(Value::ServerError(error)) if error.code() == "UNKNOWN" => None,
            None => None,
            Some(other) => {
                log.surprises
                    .push(format!("{op:?} on {} was answered with {other:?}", self.name(key)));
                return false;
            }
        };
        *(if reply.is_some() { &mut log.answered } else { &mut log.unknown }) += 1;
        if reply.is_some() || op != Op::Get {
            let staleness = if op == Op::Get { staleness.as_nanos() as i64 } else { 0 };
            let call = Call { op, began, ended: reply.map(|_| ended), reply, staleness };
            log.latencies.extend(reply.map(|_| ended - began));
            log.keys.entry(key).or_default().push(call);
        }
        reply.is_some()
    }

    pub fn run_client(
        &self,
        url: &str,
        staleness: Duration,
        mut rng: StdRng,
        progress: &mut Progress,
    ) {
        let mut connection: Option<Connection> = None;
        while !progress.is_over() {
            let Some(open) = &mut connection else {
                std::thread::sleep(Duration::from_millis(100));
                connection = connect_allowing(url, staleness).ok();
                continue;
            };
            let (key, op) = self.log.lock().expect("no holder panics").next_call(&mut rng);
            let (began, sent) = (self.now(), Instant::now());
            let reply = redis::ConnectionLike::req_command(open, &self.command(key, op)).ok();
            connection.take_if(|_| reply.is_none());
            let is_certain = self.record((key, op), (began, staleness), reply);
            let log = &mut *self.log.lock().expect("no holder panics");
            match op {
                Op::Set(_) if is_certain => progress.wrote(sent),
                Op::Delete if !is_certain && key.0 < log.keys_deleted => log.undeleted.push(key),
                _ => {}
            }
        }
    }
}
