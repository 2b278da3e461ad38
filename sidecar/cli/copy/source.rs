//! Reads every key of a running Redis, each with its expiry at one instant.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use pando::clock::wall_clock;
use pando::collections::collection::Kind;
use pando::protocol::ids::{Key, WallTime};
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use pando::protocol::pages::links::links_of;
use redis::{Connection, ConnectionLike, Pipeline, Value as Answer, cmd, from_redis_value};

use super::large_key::{LargeKey, LargeKeyError};
use super::{CopiedKey, CopiedPart};
use crate::commands::args::excerpt;
use crate::commands::db::DATABASES;
use crate::commands::program::{ClientOptions, Invocation, RunResult};
use crate::resp::reply::Protocol;

const TIMEOUT: Duration = Duration::from_secs(30);
const BATCH_BYTES: usize = 4 << 20;
/// For a server that does not tell a key's size.
const ASSUMED_BYTES: usize = 256 << 10;
/// A key that takes more than this in Redis is read in pieces.
const LARGE_BYTES: usize = 8 << 20;
/// For a large key that changes while it is read.
const LARGE_KEY_TRIES: usize = 3;
/// The most that a key may take in Redis to be read in one reply, where nothing else will do.
const MAX_WHOLE_BYTES: usize = 512 << 20;
const MAX_EXAMPLES: usize = 10;

struct RedisType {
    name: &'static str,
    kind: Kind,
    /// The command that reads a whole key, and its arguments after the key.
    read: &'static [&'static str],
    write: &'static str,
}

const TYPES: [RedisType; 5] = [
    RedisType { name: "string", kind: Kind::String, read: &["GET"], write: "SET" },
    RedisType { name: "list", kind: Kind::List, read: &["LRANGE", "0", "-1"], write: "RPUSH" },
    RedisType { name: "set", kind: Kind::Set, read: &["SMEMBERS"], write: "SADD" },
    RedisType {
        name: "zset",
        kind: Kind::SortedSet,
        read: &["ZRANGE", "0", "-1", "WITHSCORES"],
        write: "ZADD",
    },
    RedisType { name: "hash", kind: Kind::Hash, read: &["HGETALL"], write: "HSET" },
];

struct TypedKey {
    key: Key,
    redis_type: &'static RedisType,
    /// As Redis estimates it.
    size: usize,
}

pub struct Source {
    connection: Connection,
    databases: Vec<u16>,
    /// When it was opened.
    pub keys: u64,
    /// Before Redis 7 there is only the time that is left.
    tells_expiry_times: bool,
    /// Whether all of the deployment can hold paged values.
    pub may_page: bool,
    /// Those of the current part of the scan.
    large_keys: Vec<TypedKey>,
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
        Ok(Self {
            connection,
            databases,
            keys,
            tells_expiry_times,
            may_page: false,
            large_keys: Vec::new(),
            skipped: Skipped::default(),
        })
    }

    pub fn read(&mut self, mut each: impl FnMut(CopiedPart) -> Result<()>) -> Result<Skipped> {
        for database in self.databases.clone() {
            cmd("SELECT").arg(database).exec(&mut self.connection)?;
            let mut cursor = 0;
            loop {
                let (next, names): (u64, Vec<Vec<u8>>) =
                    cmd("SCAN").arg(cursor).arg("COUNT").arg(1000).query(&mut self.connection)?;
                for batch in self.batches(database, names)? {
                    each(CopiedPart::Keys(self.fetch(batch)?))?;
                }
                while let Some(large) = self.large_keys.pop() {
                    self.copy_large(large, &mut each)?;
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
    fn batches(&mut self, database: u16, names: Vec<Vec<u8>>) -> Result<Vec<Vec<TypedKey>>> {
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
            match TYPES.iter().find(|known| known.name == kind) {
                None if kind == "none" => {}
                None => self.skip(database, &name, format_args!("it is of type {kind:?}")),
                Some(_) if name.len() > MAX_KEY_BYTES => {
                    self.skip(database, &name, "its name is too long")
                }
                Some(redis_type) => {
                    let key = TypedKey { key: Key::new(database, name.into()), redis_type, size };
                    if size > if self.may_page { LARGE_BYTES } else { MAX_WHOLE_BYTES } {
                        self.large_keys.push(key);
                        continue;
                    }
                    if size >= room {
                        batches.push(Vec::new());
                        room = BATCH_BYTES;
                    }
                    room = room.saturating_sub(size);
                    batches.last_mut().expect("one was just made").push(key);
                }
            }
        }
        Ok(batches)
    }

    fn expiry_command(&self) -> &'static str {
        if self.tells_expiry_times { "PEXPIRETIME" } else { "PTTL" }
    }

    fn expiry(&self, answer_ms: i64, asked_at: WallTime) -> Option<WallTime> {
        let base = if self.tells_expiry_times { WallTime(0) } else { asked_at };
        u64::try_from(answer_ms)
            .ok()
            .map(|ms| WallTime(ms.saturating_mul(1000).saturating_add(base.0)))
    }

    /// Each key's content and expiry, as they are at one instant.
    fn read_whole(&mut self, batch: &[TypedKey]) -> Result<Vec<(Answer, Option<WallTime>)>> {
        let mut questions = Pipeline::new();
        for TypedKey { key, redis_type: RedisType { read, .. }, .. } in batch {
            questions.cmd("MULTI").cmd(read[0]).arg(&key.name()[..]).arg(&read[1..]);
            questions.cmd(self.expiry_command()).arg(&key.name()[..]).cmd("EXEC");
        }
        let asked_at = wall_clock();
        let mut contents = Vec::new();
        for answer in self.ask(&questions)?.into_iter().skip(3).step_by(4) {
            let Answer::Array(parts) = answer else {
                bail!("Redis refuses a transaction: {answer:?}")
            };
            let Ok([content, Answer::Int(expiry_ms)]) = <[Answer; 2]>::try_from(parts) else {
                bail!("Redis gave no expiry")
            };
            contents.push((content, self.expiry(expiry_ms, asked_at)));
        }
        Ok(contents)
    }

    fn fetch(&mut self, batch: Vec<TypedKey>) -> Result<Vec<CopiedKey>> {
        let mut entries = Vec::new();
        for ((content, expires_at), typed) in self.read_whole(&batch)?.into_iter().zip(batch) {
            match convert(&typed, content, self.may_page) {
                Ok(None) => {}
                Ok(Some(mut entry)) => {
                    entry.value.expires_at = expires_at;
                    entries.push(entry);
                }
                // Redis only estimates a key's size, if it tells that at all.
                Err(_) if self.may_page => self.large_keys.push(typed),
                Err(reason) => self.skip(typed.key.database(), typed.key.name(), reason),
            }
        }
        Ok(entries)
    }

    fn copy_large(
        &mut self,
        typed: TypedKey,
        each: &mut impl FnMut(CopiedPart) -> Result<()>,
    ) -> Result<()> {
        match self.read_large(&typed) {
            Ok((large, expires_at)) => return large.emit(expires_at, each),
            Err(LargeKeyError::Fatal(error)) => return Err(error),
            Err(LargeKeyError::Refused(reason)) => {
                self.skip(typed.key.database(), typed.key.name(), reason)
            }
        }
        Ok(())
    }

    /// With its expiry. `WATCH` tells whether the pieces are all of one value.
    fn read_large(
        &mut self,
        typed: &TypedKey,
    ) -> Result<(LargeKey, Option<WallTime>), LargeKeyError> {
        let refused = |reason: &str| Err(LargeKeyError::Refused(reason.into()));
        if !self.may_page {
            return refused("it is too large until all sites and sidecars are upgraded");
        }
        let name = &typed.key.name()[..];
        let mut ask_expiry = redis::pipe();
        ask_expiry.atomic().cmd(self.expiry_command()).arg(name);
        for _ in 0..LARGE_KEY_TRIES {
            cmd("WATCH").arg(name).exec(&mut self.connection)?;
            let read = LargeKey::read(&mut self.connection, &typed.key, typed.redis_type.kind);
            let asked_at = wall_clock();
            if let Some((expiry_ms,)) = ask_expiry.query(&mut self.connection)? {
                return Ok((read?, self.expiry(expiry_ms, asked_at)));
            }
        }
        if typed.size > MAX_WHOLE_BYTES {
            return refused(
                "it is very large, and changed each time that it was read; pause its writers",
            );
        }
        let whole = self.read_whole(std::slice::from_ref(typed)).map_err(LargeKeyError::Fatal)?;
        let Some((content, expires_at)) = whole.into_iter().next() else {
            return refused("Redis gave no answer");
        };
        let items = items_of(content).map_err(|error| LargeKeyError::Refused(error.to_string()))?;
        Ok((LargeKey::of(&typed.key, typed.redis_type.kind, items)?, expires_at))
    }
}

fn items_of(content: Answer) -> Result<Vec<Vec<u8>>> {
    Ok(match content {
        Answer::BulkString(bytes) => vec![bytes],
        Answer::ServerError(error) => bail!("{error}"),
        items => from_redis_value(items)?,
    })
}

/// Runs the command that would have made the value. `None` if the key has gone meanwhile.
fn convert(
    TypedKey { key, redis_type, .. }: &TypedKey,
    content: Answer,
    may_page: bool,
) -> Result<Option<CopiedKey>> {
    let write = redis_type.write;
    let mut items = items_of(content)?;
    if items.is_empty() {
        return Ok(None);
    }
    if write == "ZADD" {
        items.chunks_mut(2).for_each(<[_]>::reverse);
    }
    let command =
        [write.into(), key.name().clone()].into_iter().chain(items.into_iter().map(Bytes::from));
    let options = ClientOptions {
        protocol: Protocol::Resp2,
        max_value_bytes: MAX_VALUE_BYTES,
        may_page,
        ..ClientOptions::INTERNAL
    };
    let invocation = Invocation::single(options, key.database(), command.collect());
    let mut db = invocation.empty_db(wall_clock());
    db.pages.begin_program(usize::MAX);
    db.load(key.clone(), None);
    let Ok(RunResult { reply, mut changes }) = invocation.run(&mut db) else {
        bail!("it takes too long to convert")
    };
    let Some((_, Some(value))) = changes.values.pop() else {
        bail!("{}", excerpt(&reply, 128).trim_start_matches("-ERR ").trim_end())
    };
    let pages = db.pages.new_pages_under(links_of(Some(&value)));
    Ok(Some(CopiedKey::new(key, value, pages)))
}
