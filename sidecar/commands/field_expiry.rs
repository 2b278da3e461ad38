//! Times to live for the fields of a hash, and the commands that came with them.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::gather;
use pando::collections::hash::Hash;

use super::args::{Error, Result, at_least, excerpt, integer, keyword};
use super::collection::total_length;
use super::db::Db;
use super::events::EventClasses;
use super::expiry::ExpiryForm;
use super::hashes::remove;
use super::spec::{Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("hexpire", -6, |db, args| expire(db, args, ExpiryForm::EX)),
    write("hpexpire", -6, |db, args| expire(db, args, ExpiryForm::PX)),
    write("hexpireat", -6, |db, args| expire(db, args, ExpiryForm::EXAT)),
    write("hpexpireat", -6, |db, args| expire(db, args, ExpiryForm::PXAT)),
    read("httl", -5, |db, args| report(db, args, ExpiryForm::EX)),
    read("hpttl", -5, |db, args| report(db, args, ExpiryForm::PX)),
    read("hexpiretime", -5, |db, args| report(db, args, ExpiryForm::EXAT)),
    read("hpexpiretime", -5, |db, args| report(db, args, ExpiryForm::PXAT)),
    write("hpersist", -5, persist),
    write("hgetdel", -5, |db, args| {
        db.typed(&args[1], Kind::Hash)?;
        Ok(remove(db, &args[1], only_fields(args)?)?.into_iter().collect())
    }),
    write("hgetex", -5, get_and_expire),
    write("hsetex", -6, set_and_expire),
];

/// The latest time that Redis takes for a field.
const MAX_TIME_MS: i64 = (1 << 46) - 1;
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;

/// The fields of a command that has no options.
fn only_fields(args: &[Bytes]) -> Result<&[Bytes]> {
    if keyword(&args[2]) != "fields" {
        return Err(Error::fixed(
            "ERR Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    let not_positive = Error::fixed("ERR Number of fields must be a positive integer");
    if at_least(1, &args[3], not_positive)? != args.len() - 4 {
        return Err(Error::fixed(
            "ERR The `numfields` parameter must match the number of arguments",
        ));
    }
    Ok(&args[4..])
}

/// Finds `FIELDS count ...` among a command's options, each other of which `option` takes from the
/// front of what follows its word, or returns false. Each field has `width` arguments.
fn fields_among_options<'a>(
    mut rest: &'a [Bytes],
    width: usize,
    bad_count: Error,
    mut option: impl FnMut(&str, &mut &'a [Bytes]) -> Result<bool>,
) -> Result<&'a [Bytes]> {
    let mut fields = None;
    while let Some(word) = rest.split_off_first() {
        match keyword(word).as_str() {
            "fields" if fields.is_some() => {
                return Err(Error::fixed("ERR FIELDS keyword specified multiple times"));
            }
            "fields" if rest.len() < 2 => {
                return Err(Error::fixed(
                    "ERR FIELDS requires at least numfields and one field argument",
                ));
            }
            "fields" => {
                let count = at_least(1, &rest[0], bad_count.clone())?;
                let parts = rest[1..].split_at_checked(count.saturating_mul(width));
                let (own, after) = parts.ok_or(Error::fixed("ERR wrong number of arguments"))?;
                fields = Some(own);
                rest = after;
            }
            name if option(name, &mut rest)? => {}
            _ => return Err(Error::new(format!("ERR unknown argument: {}", excerpt(word, 128)))),
        }
    }
    fields.ok_or(Error::fixed("ERR missing FIELDS argument"))
}

fn parse_time(db: &Db, form: ExpiryForm, amount: &[u8], command: &Bytes) -> Result<i64> {
    let amount = integer(amount)?;
    if amount < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    let time = form.to_ms(amount, db).filter(|time| *time <= MAX_TIME_MS);
    time.ok_or_else(|| Error::invalid_expiry(&keyword(command)))
}

/// One command's changes to a hash.
struct FieldChanges {
    hash: Hash,
    now_ms: i64,
    /// In the order in which Redis sends them, each with whether it has happened.
    events: [(&'static str, bool); 4],
}

impl FieldChanges {
    fn open(db: &mut Db, key: &[u8]) -> Result<Self> {
        let events = ["hset", "hdel", "hexpire", "hpersist"].map(|name| (name, false));
        Ok(Self { hash: db.hash(key)?, now_ms: db.now_ms(), events })
    }

    fn note(&mut self, event: &str) {
        self.events.iter_mut().for_each(|(name, happened)| *happened |= *name == event);
    }

    /// The field must be there. Returns false if the time has passed, so that it was deleted.
    fn expire(&mut self, name: &Bytes, time_ms: i64) -> Result<bool> {
        let is_ahead = time_ms > self.now_ms && !self.hash.has_passed(time_ms);
        if is_ahead {
            self.hash.set_expiry(name, Some(time_ms))?;
        } else {
            self.hash.remove(name)?;
        }
        self.note(if is_ahead { "hexpire" } else { "hdel" });
        Ok(is_ahead)
    }

    /// Returns whether the field had an expiry.
    fn persist(&mut self, name: &Bytes) -> Result<bool> {
        let had_expiry = self.hash.expiry(name)?.is_some();
        if had_expiry {
            self.hash.set_expiry(name, None)?;
            self.note("hpersist");
        }
        Ok(had_expiry)
    }

    fn save(self, db: &mut Db, key: &[u8], new_bytes: usize) -> Result<()> {
        let events = Vec::from_iter(self.events.iter().filter(|it| it.1).map(|it| it.0));
        let Some((last, earlier)) = events.split_last() else { return Ok(()) };
        if db.info(key)?.is_none() && self.hash.is_empty()? {
            // Redis creates the key, and deletes it again.
            db.notify(EventClasses::NEW, "new", key);
        }
        db.save(key, Collection::Hash(self.hash), new_bytes)?;
        earlier.iter().for_each(|event| db.notify(EventClasses::HASH, event, key));
        db.notify_removal(EventClasses::HASH, last, key);
        Ok(())
    }
}

fn expire(db: &mut Db, args: &[Bytes], form: ExpiryForm) -> Result {
    db.typed(&args[1], Kind::Hash)?;
    let time = parse_time(db, form, &args[2], &args[0])?;
    let mut conditions = Vec::new();
    let bad_count = Error::fixed("ERR Parameter `numFields` should be greater than 0");
    let names = fields_among_options(&args[3..], 1, bad_count, |word, _| {
        let condition = ["nx", "xx", "gt", "lt"].into_iter().find(|known| *known == word);
        conditions.extend(condition.filter(|it| !conditions.contains(it)));
        Ok(condition.is_some())
    })?;
    if conditions.len() > 1 {
        return Err(Error::fixed("ERR Multiple condition flags specified"));
    }
    let mut changes = FieldChanges::open(db, &args[1])?;
    changes.hash.prepare(names.iter(), Some(time))?;
    let expire_one = |name: &Bytes| {
        if changes.hash.get(name)?.is_none() {
            return Ok(NO_FIELD);
        }
        let is_refused = match (conditions.first().copied(), changes.hash.expiry(name)?) {
            (Some("xx" | "gt"), None) | (Some("nx"), Some(_)) => true,
            (Some("gt"), Some(current)) => time <= current,
            (Some("lt"), Some(current)) => time >= current,
            _ => false,
        };
        Ok(if is_refused { 0 } else { 2 - i64::from(changes.expire(name, time)?) })
    };
    let outcomes = names.iter().map(expire_one).collect::<Result<Vec<i64>>>()?;
    changes.save(db, &args[1], 0)?;
    Ok(outcomes.into_iter().map(Reply::Integer).collect())
}

fn report(db: &mut Db, args: &[Bytes], form: ExpiryForm) -> Result {
    let hash = db.hash(&args[1])?;
    let report_one = |name: &Bytes| {
        Ok(Reply::Integer(match (hash.get(name)?, hash.expiry(name)?) {
            (None, _) => NO_FIELD,
            (_, None) => NO_EXPIRY,
            (_, Some(time)) => form.amount_rounded_up(time, db),
        }))
    };
    Ok(Reply::Array(gather(only_fields(args)?.iter().map(report_one))?))
}

fn persist(db: &mut Db, args: &[Bytes]) -> Result {
    let mut changes = FieldChanges::open(db, &args[1])?;
    let names = only_fields(args)?;
    changes.hash.prepare(names.iter(), None)?;
    let persist_one = |name: &Bytes| {
        Ok(Reply::Integer(match changes.hash.get(name)? {
            None => NO_FIELD,
            Some(_) if changes.persist(name)? => 1,
            Some(_) => NO_EXPIRY,
        }))
    };
    let outcomes = names.iter().map(persist_one).collect::<Result<Reply>>()?;
    changes.save(db, &args[1], 0).map(|()| outcomes)
}

/// What `HGETEX` and `HSETEX` are asked to do.
#[derive(Default)]
struct Request<'a> {
    fields: &'a [Bytes],
    time_ms: Option<i64>,
    /// `PERSIST` or `KEEPTTL` was given.
    inverts_default: bool,
    /// `FXX` or `FNX`: whether all the fields must exist, or none.
    must_exist: Option<bool>,
}

impl<'a> Request<'a> {
    fn parse(db: &Db, args: &'a [Bytes], sets: bool) -> Result<Self> {
        let mut request = Self::default();
        let inverse = if sets { "keepttl" } else { "persist" };
        let option = |word: &str, rest: &mut &'a [Bytes]| {
            let form = ExpiryForm::named(word);
            if sets && matches!(word, "fxx" | "fnx") {
                if request.must_exist.replace(word == "fxx").is_some() {
                    return Err(Error::fixed(
                        "ERR Only one of FXX or FNX arguments can be specified",
                    ));
                }
            } else if form.is_none() && word != inverse {
                return Ok(false);
            } else if request.inverts_default || request.time_ms.is_some() {
                return Err(Error::new(format!(
                    "ERR Only one of EX, PX, EXAT, PXAT or {} arguments can be specified",
                    inverse.to_uppercase()
                )));
            } else if let Some(form) = form {
                let amount =
                    rest.split_off_first().ok_or(Error::fixed("ERR missing expire time"))?;
                request.time_ms = Some(parse_time(db, form, amount, &args[0])?);
            } else {
                request.inverts_default = true;
            }
            Ok(true)
        };
        let bad_count = Error::fixed("ERR invalid number of fields");
        let fields = fields_among_options(&args[2..], 1 + usize::from(sets), bad_count, option)?;
        Ok(Self { fields, ..request })
    }
}

fn get_and_expire(db: &mut Db, args: &[Bytes]) -> Result {
    db.typed(&args[1], Kind::Hash)?;
    let request = Request::parse(db, args, false)?;
    let mut changes = FieldChanges::open(db, &args[1])?;
    changes.hash.prepare(request.fields.iter(), request.time_ms)?;
    let mut values = Vec::new();
    for name in request.fields {
        let value = changes.hash.get(name)?;
        match request.time_ms {
            _ if value.is_none() => {}
            Some(time) => _ = changes.expire(name, time)?,
            None if request.inverts_default => _ = changes.persist(name)?,
            None => {}
        }
        values.push(value);
    }
    changes.save(db, &args[1], 0).map(|()| values.into_iter().collect())
}

fn set_and_expire(db: &mut Db, args: &[Bytes]) -> Result {
    let request = Request::parse(db, args, true)?;
    let mut changes = FieldChanges::open(db, &args[1])?;
    db.check_written(total_length(request.fields))?;
    let names = request.fields.iter().step_by(2);
    changes.hash.prepare(names.clone(), request.time_ms)?;
    if let Some(must_exist) = request.must_exist
        && gather(names.map(|name| changes.hash.get(name)))?
            .iter()
            .any(|it| it.is_some() != must_exist)
    {
        return Ok(false.into());
    }
    changes.note("hset");
    for pair in request.fields.chunks(2) {
        changes.hash.insert(&pair[0], &pair[1])?;
        match request.time_ms {
            Some(time) => _ = changes.expire(&pair[0], time)?,
            None if request.inverts_default => {}
            None => changes.hash.set_expiry(&pair[0], None)?,
        }
    }
    changes.save(db, &args[1], total_length(request.fields)).map(|()| true.into())
}
