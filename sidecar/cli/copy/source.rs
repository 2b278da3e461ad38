//! Reads every key of a running Redis, each with its expiry at one instant.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::command::value::Value;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use redis::{Connection, ConnectionLike, Pipeline, Value as Answer, cmd, from_redis_value};

use super::CopiedKey;
use crate::commands::args::excerpt;
use crate::commands::db::DATABASES;
use crate::commands::program::{ClientOptions, Invocation};
use crate::resp::reply::Protocol;

const TIMEOUT: Duration = Duration::from_secs(30);
const BATCH_BYTES: usize = 4 << 20;
/// For a server that does not tell a key's size.
const ASSUMED_BYTES: usize = 256 << 10;
/// Redis takes up to about twelve times Pando's space for a collection of short items.
const HOPELESS_BYTES: usize = 16 * MAX_VALUE_BYTES;
const MAX_EXAMPLES: usize = 10;

/// By type: the command that reads a key, its arguments after the key, and the one that writes it.
const TYPES: [(&str, &str, &[&str], &str); 5] = [
    ("string", "GET", &[], "SET"),
    ("list", "LRANGE", &["0", "-1"], "RPUSH"),
    ("set", "SMEMBERS", &[], "SADD"),
    ("zset", "ZRANGE", &["0", "-1", "WITHSCORES"], "ZADD"),
    ("hash", "HGETALL", &[], "HSET"),
];

/// A key's name, and its row of [`TYPES`].
type TypedName = (Vec<u8>, usize);

pub struct Source {
    connection: Connection,
    databases: Vec<u16>,
    /// When it was opened.
    pub keys: u64,
    /// Before Redis 7 there is only the time that is left.
    tells_expiry_times: bool,
    skipped: Skipped,
}

#[derive(Default)]
pub struct Skipped {
    pub count: u64,
    pub examples: Vec<String>,
}

impl Source {
    /// No error repeats the address, which may hold a password.
    pub fn open(address: &str) -> Result<Self> {
        let text =
            if address.contains("://") { address.into() } else { format!("redis://{address}") };
        let mut url =
            redis::parse_redis_url(&text).context("--from is not of the form redis://HOST:PORT")?;
        ensure!(
            url.scheme() != "rediss",
            "import does not speak TLS; reach that Redis through a tunnel"
        );
        if let (None, Ok(password)) = (url.password(), std::env::var("REDISCLI_AUTH")) {
            url.set_password(Some(&password.replace('%', "%25")))
                .map_err(|()| anyhow!("--from has no host"))?;
        }
        url.set_query(None);
        let has_database = !url.path().trim_matches('/').is_empty();
        let client = redis::Client::open(url)
            .context("--from is not of the form redis://HOST:PORT/DATABASE")?;
        let mut connection =
            client.get_connection_with_timeout(TIMEOUT).context("cannot connect to Redis")?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        let info: String = cmd("INFO").query(&mut connection).context("Redis refuses INFO")?;
        ensure!(
            !info.contains("cluster_enabled:1"),
            "that Redis is one node of a cluster, which import cannot read"
        );
        ensure!(
            info.contains("# Keyspace"),
            "that server does not list its databases; from another Pando, use backup and restore"
        );

        let mut databases = Vec::new();
        let mut keys = 0;
        for (number, fields) in
            info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':'))
        {
            let Ok(number) = number.parse::<u16>() else { continue };
            if has_database && i64::from(number) != connection.get_db() {
                continue;
            }
            let field =
                |name| fields.split(',').find_map(|it| it.strip_prefix(name)?.parse::<u64>().ok());
            ensure!(
                number < DATABASES,
                "database {number} has keys, and Pando has only {DATABASES} databases"
            );
            ensure!(
                field("subexpiry=").or(field("keys_with_volatile_items=")).unwrap_or(0) == 0,
                "database {number} has hash fields that expire, which Pando cannot hold"
            );
            keys += field("keys=").unwrap_or(0);
            databases.push(number);
        }
        let tells_expiry_times = cmd("PEXPIRETIME").arg("").query::<i64>(&mut connection).is_ok();
        Ok(Self { connection, databases, keys, tells_expiry_times, skipped: Skipped::default() })
    }

    pub fn read(&mut self, mut each: impl FnMut(Vec<CopiedKey>) -> Result<()>) -> Result<Skipped> {
        for database in self.databases.clone() {
            cmd("SELECT").arg(database).exec(&mut self.connection)?;
            let mut cursor = 0;
            loop {
                let (next, names): (u64, Vec<Vec<u8>>) =
                    cmd("SCAN").arg(cursor).arg("COUNT").arg(1000).query(&mut self.connection)?;
                for batch in self.batches(database, names)? {
                    each(self.fetch(database, batch)?)?;
                }
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(std::mem::take(&mut self.skipped))
    }

    /// An error reply is one of the answers.
    fn ask(&mut self, pipeline: &Pipeline) -> Result<Vec<Answer>> {
        Ok(self.connection.req_packed_commands(
            &pipeline.get_packed_pipeline(),
            0,
            pipeline.len(),
        )?)
    }

    fn skip(&mut self, database: u16, name: &[u8], reason: impl std::fmt::Display) {
        self.skipped.count += 1;
        if self.skipped.examples.len() < MAX_EXAMPLES {
            self.skipped
                .examples
                .push(format!("{:?} in database {database}: {reason}", excerpt(name, 64)));
        }
    }

    /// The names in batches of a bounded size.
    fn batches(&mut self, database: u16, names: Vec<Vec<u8>>) -> Result<Vec<Vec<TypedName>>> {
        let mut questions = Pipeline::new();
        for name in &names {
            questions.cmd("TYPE").arg(name).cmd("MEMORY").arg("USAGE").arg(name);
        }
        let answers = self.ask(&questions)?;
        let mut batches = Vec::<Vec<_>>::new();
        let mut room = 0usize;
        for (name, answers) in names.into_iter().zip(answers.chunks_exact(2)) {
            let kind: String = from_redis_value(answers[0].clone().extract_error()?)?;
            let size =
                if let Answer::Int(size) = answers[1] { size as usize } else { ASSUMED_BYTES };
            match TYPES.iter().position(|(known, ..)| *known == kind) {
                None if kind == "none" => {}
                None => self.skip(database, &name, format_args!("it is of type {kind:?}")),
                Some(_) if name.len() > MAX_KEY_BYTES => {
                    self.skip(database, &name, "its name is too long")
                }
                Some(_) if size > HOPELESS_BYTES => self.skip(database, &name, "it is too large"),
                Some(row) => {
                    if size >= room {
                        batches.push(Vec::new());
                        room = BATCH_BYTES;
                    }
                    room = room.saturating_sub(size);
                    batches.last_mut().expect("one was just made").push((name, row));
                }
            }
        }
        Ok(batches)
    }

    fn fetch(&mut self, database: u16, batch: Vec<(Vec<u8>, usize)>) -> Result<Vec<CopiedKey>> {
        let mut questions = Pipeline::new();
        for (name, row) in &batch {
            let (_, read, rest, _) = TYPES[*row];
            let expiry = if self.tells_expiry_times { "PEXPIRETIME" } else { "PTTL" };
            questions.cmd("MULTI").cmd(read).arg(name).arg(rest).cmd(expiry).arg(name).cmd("EXEC");
        }
        let asked_at = wall_clock();
        let mut entries = Vec::new();
        for ((name, row), answer) in
            batch.into_iter().zip(self.ask(&questions)?.into_iter().skip(3).step_by(4))
        {
            let Answer::Array(parts) = answer else {
                bail!("Redis refuses a transaction: {answer:?}")
            };
            let Ok([content, Answer::Int(expiry_ms)]) = <[Answer; 2]>::try_from(parts) else {
                bail!("Redis gave no expiry")
            };
            let base = if self.tells_expiry_times { WallTime(0) } else { asked_at };
            let expires_at = u64::try_from(expiry_ms)
                .ok()
                .map(|ms| WallTime(ms.saturating_mul(1000).saturating_add(base.0)));
            let name = Bytes::from(name);
            match convert(Key::new(database, name.clone()), TYPES[row].3, content) {
                Ok(value) => entries.extend(value.map(|it| CopiedKey {
                    database,
                    name,
                    value: Value { expires_at, ..it },
                })),
                Err(reason) => self.skip(database, &name, reason),
            }
        }
        Ok(entries)
    }
}

/// Runs the command that would have made the value. `None` if the key has gone meanwhile.
fn convert(key: Key, write: &'static str, content: Answer) -> Result<Option<Value>> {
    let mut items: Vec<Vec<u8>> = match content {
        Answer::BulkString(bytes) => vec![bytes],
        Answer::ServerError(error) => bail!("{error}"),
        items => from_redis_value(items)?,
    };
    if items.is_empty() {
        return Ok(None);
    }
    if write == "ZADD" {
        items.chunks_mut(2).for_each(<[_]>::reverse);
    }
    let command =
        [write.into(), key.name().clone()].into_iter().chain(items.into_iter().map(Bytes::from));
    let options = ClientOptions { protocol: Protocol::Resp2, max_value_bytes: MAX_VALUE_BYTES };
    let invocation = Invocation::single(options, key.database(), command.collect());
    let mut db = invocation.empty_db(wall_clock());
    db.load(key, None);
    let reply = invocation.run(&mut db);
    match db.into_changes().next() {
        Some((_, Some(value))) => Ok(Some(value)),
        _ => bail!(
            "{}",
            excerpt(&reply.unwrap_or_default(), 128).trim_start_matches("-ERR ").trim_end()
        ),
    }
}
