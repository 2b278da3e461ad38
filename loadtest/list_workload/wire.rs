//! The operations on lists as Redis commands, and the replies to them.

use redis::{Cmd, Connection, Value, cmd};

use crate::history::TIME_TO_LIVE_MS;
use crate::lists::{Element, Key, Op, Reply};

const BLOCK_SECONDS: &str = "0.3";
const RUN_COMMANDS: &str = "\
    local replies = {} \
    for i, command in ipairs(cjson.decode(ARGV[1])) do replies[i] = redis.call(unpack(command)) end \
    return replies";

#[derive(Clone, Copy, Debug)]
pub enum Form {
    /// One operation as one command.
    Plain,
    Multi,
    Script,
    /// Declares only its first key.
    ScriptWithUndeclaredKeys,
}

/// Operations that must take effect at one instant.
#[derive(Debug)]
pub struct Request {
    pub form: Form,
    pub ops: Vec<Op>,
}

pub enum Outcome {
    Answered(Vec<Reply>),
    Refused,
    Unknown,
    Broken,
    /// A reply that the request should never get.
    Surprise(Value),
}

impl Request {
    pub fn plain(op: Op) -> Self {
        Self { form: Form::Plain, ops: vec![op] }
    }

    pub fn is_write(&self) -> bool {
        self.ops.iter().any(Op::is_write)
    }

    /// A key's name is `prefix` and its number.
    pub fn encode(&self, prefix: &str) -> Vec<u8> {
        let lines: Vec<Vec<String>> = self.ops.iter().map(|op| words(op, prefix)).collect();
        let commands = lines.iter().map(|line| cmd(&line[0]).arg(&line[1..]).clone());
        let script = |declared: &[Key]| {
            let names: Vec<String> = declared.iter().map(|key| format!("{prefix}{key}")).collect();
            let program = serde_json::to_string(&lines).expect("strings are valid JSON");
            vec![cmd("EVAL").arg(RUN_COMMANDS).arg(names.len()).arg(names).arg(program).clone()]
        };
        let mut keys: Vec<Key> = self.ops.iter().flat_map(Op::keys).copied().collect();
        keys.sort();
        keys.dedup();
        let commands: Vec<Cmd> = match self.form {
            Form::Plain => commands.collect(),
            Form::Multi => [vec![cmd("MULTI")], commands.collect(), vec![cmd("EXEC")]].concat(),
            Form::Script => script(&keys),
            Form::ScriptWithUndeclaredKeys => script(&keys[..1]),
        };
        commands.iter().flat_map(Cmd::get_packed_command).collect()
    }

    pub fn receive(&self, connection: &mut Connection, prefix: &str) -> Outcome {
        // MULTI and the commands that it queues are answered first. EXEC reports their errors too.
        let skipped = if matches!(self.form, Form::Multi) { 1 + self.ops.len() } else { 0 };
        match (0..=skipped).try_fold(Value::Nil, |_, _| connection.recv_response()) {
            Err(_) => Outcome::Broken,
            Ok(Value::ServerError(error)) if error.code() == "TRYAGAIN" => Outcome::Refused,
            Ok(Value::ServerError(error)) if error.code() == "UNKNOWN" => Outcome::Unknown,
            Ok(value) => {
                self.decode(&value, prefix).map_or(Outcome::Surprise(value), Outcome::Answered)
            }
        }
    }

    fn decode(&self, value: &Value, prefix: &str) -> Option<Vec<Reply>> {
        let values = match (self.form, value) {
            (Form::Plain, _) => std::slice::from_ref(value),
            (_, Value::Array(values)) if values.len() == self.ops.len() => values,
            _ => return None,
        };
        self.ops.iter().zip(values).map(|(op, value)| reply(op, value, prefix)).collect()
    }
}

/// Lists grow on the left and are popped on the right, as most job queues do it.
fn words(op: &Op, prefix: &str) -> Vec<String> {
    let (before, after) = match op {
        Op::Append(_, element) => ("LPUSH".into(), element.to_string()),
        Op::Read(_) => ("LRANGE".into(), "0 -1".into()),
        Op::Exists(_) => ("EXISTS".into(), String::new()),
        Op::Delete(_) => ("DEL".into(), String::new()),
        Op::Expire { .. } => ("PEXPIRE".into(), TIME_TO_LIVE_MS.to_string()),
        Op::Pop(keys) if keys.len() == 1 => ("RPOP".into(), String::new()),
        Op::Pop(keys) => (format!("LMPOP {}", keys.len()), "RIGHT".into()),
        Op::BlockingPop(_) => ("BRPOP".into(), BLOCK_SECONDS.into()),
        Op::Copy(_) => ("COPY".into(), "REPLACE".into()),
    };
    let names: String = op.keys().iter().map(|key| format!("{prefix}{key} ")).collect();
    format!("{before} {names}{after}").split_whitespace().map(String::from).collect()
}

fn reply(op: &Op, value: &Value, prefix: &str) -> Option<Reply> {
    match (op, value) {
        (Op::Read(_), Value::Array(newest_first)) => {
            newest_first.iter().rev().map(element).collect::<Option<_>>().map(Reply::Elements)
        }
        (Op::Pop(_) | Op::BlockingPop(_), Value::Nil) => Some(Reply::Popped(None)),
        (Op::Pop(keys), Value::BulkString(_)) => {
            Some(Reply::Popped(Some((keys[0], element(value)?))))
        }
        (Op::Pop(_) | Op::BlockingPop(_), Value::Array(pair)) => {
            let (name, taken) = match &pair[..] {
                [name, Value::Array(taken)] if taken.len() == 1 => (name, &taken[0]),
                [name, taken] => (name, taken),
                _ => return None,
            };
            let key = text(name)?.strip_prefix(prefix)?.parse().ok()?;
            Some(Reply::Popped(Some((key, element(taken)?))))
        }
        (_, Value::Int(count)) => usize::try_from(*count).ok().map(Reply::Count),
        _ => None,
    }
}

fn element(value: &Value) -> Option<Element> {
    text(value)?.parse().ok()
}

fn text(value: &Value) -> Option<&str> {
    let Value::BulkString(bytes) = value else { return None };
    str::from_utf8(bytes).ok()
}
