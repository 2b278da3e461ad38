//! Reads every key of a running Redis, each as it is at one instant.
//!
//! No command here is queued in `MULTI`, which a Redis at `maxmemory` refuses.

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow};
use pando::clock::wall_clock;
use pando::collections::collection::Kind;
use pando::protocol::ids::WallTime;
use redis::{Connection, ConnectionLike, Pipeline, RedisResult, Value as Answer, cmd};

use super::intake::{IncomingValue, Intake};
use super::left_out::KeyError;
use super::pieces::{fingerprint, read_in_pieces};
use super::server::{explain, is_unavailable};
use super::survey::{Master, Survey, select};
use crate::cli::terminal::warn;
use crate::commands::db::kind_name;
use crate::rdb::error::RdbError;
use crate::rdb::part::Part;
use crate::rdb::payload::read_payload;

const BATCH_BYTES: usize = 4 << 20;
/// For a server that does not tell a key's size.
const ASSUMED_BYTES: usize = 256 << 10;
/// A key that takes more than this in Redis is read in pieces.
const LARGE_BYTES: usize = 8 << 20;
/// For a key that changes while it is read.
const TRIES: usize = 3;
/// The most that a key may take in Redis to be read in one reply, where nothing else will do.
const MAX_WHOLE_BYTES: usize = 512 << 20;
/// Two answers to `PTTL` that are this close are taken to mean one expiry.
const SAME_TTL_MS: i64 = 1000;

struct ListedKey {
    name: Vec<u8>,
    kind: Kind,
    /// As Redis estimates it.
    size: usize,
}

/// A key's value and expiry. A key that has gone has an empty value.
type KeyResult = Result<(IncomingValue, Option<WallTime>), KeyError>;

struct Scanner<'a> {
    redis: Connection,
    database: u16,
    /// Before Redis 7 there is only the time that is left.
    tells_expiry_times: bool,
    intake: &'a mut Intake,
    warned: &'a mut HashSet<&'static str>,
}

pub fn read_all(survey: &Survey, intake: &mut Intake) -> Result<()> {
    let mut warned = HashSet::new();
    for Master { address, databases } in &survey.masters {
        let mut redis = address.connect()?;
        let has_no_command = |error| {
            is_unavailable(&error) && error.to_string().to_lowercase().contains("pexpiretime")
        };
        let tells_expiry_times =
            !cmd("PEXPIRETIME").arg("").exec(&mut redis).is_err_and(has_no_command);
        let mut scanner =
            Scanner { redis, database: 0, tells_expiry_times, intake, warned: &mut warned };
        for database in databases {
            scanner
                .read_database(*database)
                .with_context(|| format!("reading {}", address.name()))?;
        }
    }
    survey.check_that_no_slot_moves()
}

fn parse<T: redis::FromRedisValue>(answer: Answer) -> RedisResult<T> {
    Ok(redis::from_redis_value(answer.extract_error()?)?)
}

impl Scanner<'_> {
    fn warn_once(&mut self, effect: &'static str, cause: anyhow::Error) {
        if self.warned.insert(effect) {
            warn(format_args!("{effect}: {cause}"));
        }
    }

    /// The answers in groups of `N`. An error reply is one of them.
    fn ask<const N: usize>(&mut self, questions: &Pipeline) -> Result<Vec<[Answer; N]>> {
        if questions.is_empty() {
            return Ok(Vec::new());
        }
        let packed = questions.get_packed_pipeline();
        let answers = self.redis.req_packed_commands(&packed, 0, questions.len());
        let mut answers = answers.map_err(explain)?.into_iter();
        let group = |_| std::array::from_fn(|_| answers.next().unwrap_or(Answer::Nil));
        Ok((0..questions.len() / N).map(group).collect())
    }

    fn read_database(&mut self, database: u16) -> Result<()> {
        select(&mut self.redis, database).map_err(explain)?;
        self.database = database;
        let mut cursor = 0;
        loop {
            let scan = cmd("SCAN").arg(cursor).arg("COUNT").arg(1000).query(&mut self.redis);
            let (next, names): (u64, Vec<Vec<u8>>) = scan.map_err(explain)?;
            let mut batch = Vec::new();
            let mut batch_bytes = 0;
            for key in self.describe(names)? {
                if key.size > LARGE_BYTES {
                    self.import_in_pieces(&key)?;
                    continue;
                }
                batch_bytes += key.size;
                batch.push(key);
                if batch_bytes >= BATCH_BYTES {
                    self.import_small(&std::mem::take(&mut batch))?;
                    batch_bytes = 0;
                }
            }
            self.import_small(&batch)?;
            cursor = next;
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    /// Those of the keys that are still there, and of a type that Pando has.
    fn describe(&mut self, names: Vec<Vec<u8>>) -> Result<Vec<ListedKey>> {
        let mut questions = Pipeline::new();
        for name in &names {
            questions.cmd("TYPE").arg(name).cmd("MEMORY").arg("USAGE").arg(name);
        }
        let mut keys = Vec::new();
        for (name, [type_name, size]) in names.into_iter().zip(self.ask(&questions)?) {
            let kind = match parse::<String>(type_name) {
                Ok(type_name) if type_name == "none" => continue,
                Ok(type_name) => (0..=Kind::Stream as u8)
                    .find(|kind| kind_name(*kind) == type_name)
                    .and_then(Kind::of)
                    .ok_or_else(|| KeyError::LeftOut(format!("it is of type {type_name:?}"))),
                Err(error) => Err(error.into()),
            };
            match kind {
                Err(error) => self.intake.take(self.database.into(), &name, Err(error))?,
                Ok(kind) => {
                    let size = parse::<Option<usize>>(size).unwrap_or_else(|error| {
                        self.warn_once(
                            "large keys cannot be told apart, and are read whole",
                            explain(error),
                        );
                        None
                    });
                    keys.push(ListedKey { name, kind, size: size.unwrap_or(ASSUMED_BYTES) });
                }
            }
        }
        Ok(keys)
    }

    fn expiry_command(&self) -> &'static str {
        if self.tells_expiry_times { "PEXPIRETIME" } else { "PTTL" }
    }

    fn expiry(&self, answer_ms: i64, asked_at: WallTime) -> Option<WallTime> {
        let base = if self.tells_expiry_times { WallTime(0) } else { asked_at };
        let ms = u64::try_from(answer_ms).ok()?;
        Some(WallTime(ms.saturating_mul(1000).saturating_add(base.0)))
    }

    fn is_same_expiry(&self, before_ms: i64, after_ms: i64) -> bool {
        let is_counting_down = !self.tells_expiry_times && after_ms >= 0;
        before_ms == after_ms
            || is_counting_down
                && (after_ms..after_ms.saturating_add(SAME_TTL_MS)).contains(&before_ms)
    }

    /// Asks for each key's `DUMP` between two looks at its expiry.
    fn ask_for_dumps(&mut self, keys: &[ListedKey]) -> Result<(Vec<[Answer; 3]>, WallTime)> {
        let mut questions = Pipeline::new();
        for key in keys {
            for command in [self.expiry_command(), "DUMP", self.expiry_command()] {
                questions.cmd(command).arg(&key.name);
            }
        }
        let asked_at = wall_clock();
        Ok((self.ask(&questions)?, asked_at))
    }

    /// `None` if the key has to be read in another way.
    fn read_dump(
        &mut self,
        [before, dump, after]: [Answer; 3],
        asked_at: WallTime,
    ) -> Option<KeyResult> {
        const WITHOUT_DUMP: &str =
            "keys are read one at a time, which is slow, since DUMP is no use";
        let (before_ms, after_ms) = parse(before).ok().zip(parse(after).ok())?;
        let payload: Vec<u8> = match parse::<Option<_>>(dump) {
            Ok(Some(payload)) if self.is_same_expiry(before_ms, after_ms) => payload,
            Ok(Some(_)) => return None,
            Ok(None) => return Some(Ok((self.intake.new_value(), None))),
            Err(error) if is_unavailable(&error) => {
                self.warn_once(WITHOUT_DUMP, explain(error));
                return None;
            }
            Err(error) => return Some(Err(error.into())),
        };
        let mut value = self.intake.new_value();
        let read = read_payload(&payload, u64::MAX, &mut value.sink());
        match read {
            Ok(()) => Some(Ok((value, self.expiry(after_ms, asked_at)))),
            Err(RdbError::Unfit(reason)) => Some(Err(KeyError::LeftOut(reason))),
            Err(error) => {
                self.warn_once(WITHOUT_DUMP, anyhow!(error));
                None
            }
        }
    }

    fn import_small(&mut self, keys: &[ListedKey]) -> Result<()> {
        let (answers, asked_at) = self.ask_for_dumps(keys)?;
        for (key, answers) in keys.iter().zip(answers) {
            match self.read_dump(answers, asked_at) {
                Some(read) => self.intake.take(self.database.into(), &key.name, read)?,
                None => self.import_in_pieces(key)?,
            }
        }
        Ok(())
    }

    fn import_in_pieces(&mut self, key: &ListedKey) -> Result<()> {
        let read = match (0..TRIES).find_map(|_| self.try_in_pieces(key)) {
            Some(read) => read,
            None => self.read_restless(key),
        };
        self.intake.take(self.database.into(), &key.name, read)
    }

    /// `None` if the key has changed meanwhile.
    fn try_in_pieces(&mut self, key: &ListedKey) -> Option<KeyResult> {
        // An empty transaction tells whether the user may have one, and forgets any earlier watch.
        let watched =
            self.is_unchanged().and_then(|_| cmd("WATCH").arg(&key.name).exec(&mut self.redis));
        if let Err(error) = watched {
            if !is_unavailable(&error) {
                return Some(Err(error.into()));
            }
            self.warn_once(
                "large keys are read twice, to see that they have not changed",
                explain(error),
            );
            return self.read_twice(key).transpose();
        }
        let read = self.read_once(key, &mut 0);
        match (read, self.is_unchanged()) {
            (Err(fatal @ KeyError::Fatal(_)), _) => Some(Err(fatal)),
            (_, Err(error)) => Some(Err(KeyError::Fatal(explain(error)))),
            (read, Ok(is_unchanged)) => is_unchanged.then_some(read),
        }
    }

    /// Whether no watched key has changed. It ends the watch.
    fn is_unchanged(&mut self) -> RedisResult<bool> {
        // A refused EXEC also ends the transaction.
        cmd("MULTI").exec(&mut self.redis)?;
        Ok(cmd("EXEC").query::<Answer>(&mut self.redis)? != Answer::Nil)
    }

    fn read_once(&mut self, key: &ListedKey, sum: &mut u64) -> KeyResult {
        let mut value = self.intake.new_value();
        let read = self.read_summed(key, sum, |part| value.add(part));
        if let Err(fatal @ KeyError::Fatal(_)) = read {
            return Err(fatal);
        }
        let asked_at = wall_clock();
        match cmd(self.expiry_command()).arg(&key.name).query(&mut self.redis)? {
            // It has gone, which a stream tells by an error.
            -2 => Ok((self.intake.new_value(), None)),
            expiry_ms => read.map(|()| (value, self.expiry(expiry_ms, asked_at))),
        }
    }

    fn read_summed(
        &mut self,
        key: &ListedKey,
        sum: &mut u64,
        mut each: impl FnMut(Part),
    ) -> Result<(), KeyError> {
        let mut position = 0;
        read_in_pieces(&mut self.redis, &key.name, key.kind, &mut |part| {
            position += 1;
            *sum = sum.wrapping_add(fingerprint(&part, position));
            each(part);
        })
    }

    /// `None` if the two readings differ.
    fn read_twice(
        &mut self,
        key: &ListedKey,
    ) -> Result<Option<(IncomingValue, Option<WallTime>)>, KeyError> {
        let (mut first_sum, mut second_sum) = (0, 0);
        let read = self.read_once(key, &mut first_sum)?;
        self.read_summed(key, &mut second_sum, drop)?;
        Ok((first_sum == second_sum).then_some(read))
    }

    /// A key that never rests can only be had in one reply.
    fn read_restless(&mut self, key: &ListedKey) -> KeyResult {
        for _ in (0..TRIES).filter(|_| key.size <= MAX_WHOLE_BYTES) {
            let (mut answers, asked_at) =
                self.ask_for_dumps(std::slice::from_ref(key)).map_err(KeyError::Fatal)?;
            if let Some(read) = answers.pop().and_then(|it| self.read_dump(it, asked_at)) {
                return read;
            }
        }
        Err(KeyError::LeftOut("it changed each time that it was read; pause its writers".into()))
    }
}
