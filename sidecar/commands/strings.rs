//! Strings and counters.

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::rope::Rope;
use pando::protocol::ids::WallTime;

use super::args::{Error, MAX_REPLY_BYTES, Result, at_least, integer, keyword, span};
use super::compare::Condition;
use super::db::Db;
use super::events::EventClasses;
use super::expiry::ExpiryForm;
use super::lcs::lcs;
use super::long_double::LongDouble;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    read("get", 2, |db, args| Ok(db.string(&args[1])?.into())),
    Spec {
        needs_data: |args| SetOptions::parse(&args[3..]).is_ok_and(|it| it.needs_data()),
        ..write("set", -3, set)
    },
    write("incr", 2, |db, args| add(db, &args[1], 1)),
    write("decr", 2, |db, args| add(db, &args[1], -1)),
    write("incrby", 3, |db, args| add(db, &args[1], integer(&args[2])?)),
    write("decrby", 3, |db, args| {
        let amount = integer(&args[2])?.checked_neg();
        add(db, &args[1], amount.ok_or(Error::fixed("ERR decrement would overflow"))?)
    }),
    write("incrbyfloat", 3, |db, args| {
        let current =
            db.string(&args[1])?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text));
        let (current, amount) = current.zip(LongDouble::parse(&args[2])).ok_or(Error::NOT_FLOAT)?;
        let sum = current.plus(amount)?;
        db.update_string(&args[1], sum.clone())?;
        db.notify(EventClasses::STRING, "incrbyfloat", &args[1]);
        Ok(Reply::Bulk(sum))
    }),
    write("setnx", 3, |db, args| set_all(db, args, true).map(Reply::from)).blind(),
    write("setex", 4, |db, args| set_expiring(db, args, ExpiryForm::EX, "setex")).blind(),
    write("psetex", 4, |db, args| set_expiring(db, args, ExpiryForm::PX, "psetex")).blind(),
    write("mset", -3, |db, args| set_all(db, args, false).map(|_| Reply::OK)).keys(PAIRS).blind(),
    write("msetnx", -3, |db, args| set_all(db, args, true).map(Reply::from)).keys(PAIRS).blind(),
    write("msetex", -4, set_all_expiring).keys(Keys::CountedPairs).blind(),
    read("mget", -2, |db, args| {
        let strings = args[1..].iter().map(|key| match db.string(key) {
            Err(error) if error == Error::WRONG_TYPE => Ok(None),
            other => other,
        });
        // Every key is tried, so that all their pages are fetched together.
        Vec::from_iter(strings).into_iter().collect()
    })
    .keys(Keys::ALL),
    write("getset", 3, |db, args| {
        let old = db.string(&args[1])?;
        db.set_string(&args[1], args[2].clone(), None).map(|()| old.into())
    }),
    write("getdel", 2, |db, args| {
        let old = db.string(&args[1])?;
        db.delete_and_notify(&args[1]).map(|_| old.into())
    }),
    write("getex", -2, get_and_expire),
    read("strlen", 2, |db, args| Ok(db.rope(&args[1])?.len().into())),
    write("append", 3, |db, args| {
        if db.typed(&args[1], Kind::String)?.is_none() {
            db.update_string(&args[1], args[2].clone())?;
            db.notify(EventClasses::STRING, "append", &args[1]);
            return Ok(args[2].len().into());
        }
        let length = db.rope(&args[1])?.len();
        let length = patch(db, &args[1], length, &args[2])?;
        db.notify(EventClasses::STRING, "append", &args[1]);
        Ok(length)
    }),
    read("getrange", 4, get_range),
    read("substr", 4, get_range),
    write("setrange", 4, set_range),
    read("lcs", -3, lcs).keys(Keys::FIRST_TWO),
];

/// As in Redis.
const MAX_STRING_BYTES: usize = 512 << 20;

const PAIRS: Keys = Keys::Span { first: 1, last: -1, step: 2 };

#[derive(Default)]
struct SetOptions<'a> {
    guard: Option<Guard<'a>>,
    expiry: Option<Expiry<'a>>,
    get: bool,
}

enum Guard<'a> {
    Absent,
    Present,
    Compared(Condition<'a>),
}

enum Expiry<'a> {
    Keep,
    New(ExpiryForm, &'a Bytes),
}

impl<'a> SetOptions<'a> {
    fn parse(args: &'a [Bytes]) -> Result<Self> {
        let mut options = Self::default();
        // As in Redis, an option may be repeated but not joined by another of its group.
        let mut guard_word = None;
        let mut expiry_word = None;
        let mut rest = args.iter();
        while let Some(word) = rest.next().map(keyword) {
            let group = match (word.as_str(), ExpiryForm::named(&word)) {
                ("get", _) => {
                    options.get = true;
                    continue;
                }
                ("keepttl", _) => {
                    options.expiry = Some(Expiry::Keep);
                    &mut expiry_word
                }
                (_, Some(form)) => {
                    options.expiry = Some(Expiry::New(form, rest.next().ok_or(Error::SYNTAX)?));
                    &mut expiry_word
                }
                (word, None) => {
                    options.guard = Some(match word {
                        "nx" => Guard::Absent,
                        "xx" => Guard::Present,
                        _ => Guard::Compared(
                            Condition::parse(word, rest.next()).ok_or(Error::SYNTAX)?,
                        ),
                    });
                    &mut guard_word
                }
            };
            if *group.get_or_insert(word.clone()) != word {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn new_expiry(&self, db: &Db, command: &str) -> Result<Option<WallTime>> {
        match self.expiry {
            Some(Expiry::New(form, amount)) => form.positive(amount, db, command).map(Some),
            _ => Ok(None),
        }
    }

    fn store(&self, db: &mut Db, key: &[u8], data: &Bytes, new: Option<WallTime>) -> Result<()> {
        match self.expiry {
            Some(Expiry::Keep) => {
                db.expiry(key).and_then(|old| db.set_string(key, data.clone(), old))
            }
            _ => db.set_expiring_string(key, data, new),
        }
    }

    fn needs_data(&self) -> bool {
        self.get || matches!(self.guard, Some(Guard::Compared(_)))
    }
}

fn set(db: &mut Db, args: &[Bytes]) -> Result {
    let key = &args[1];
    let options = SetOptions::parse(&args[3..])?;
    let current = db.info(key)?;
    let expires_at = options.new_expiry(db, "set")?;
    let old = if options.needs_data() { db.string(key)? } else { None };
    let allowed = match &options.guard {
        None => true,
        Some(Guard::Absent) => current.is_none(),
        Some(Guard::Present) => current.is_some(),
        Some(Guard::Compared(condition)) => condition.holds(old.as_ref())?,
    };
    if allowed {
        options.store(db, key, &args[2], expires_at)?;
    }
    Ok(match (options.get, allowed) {
        (true, _) => old.into(),
        (false, true) => Reply::OK,
        (false, false) => Reply::Nil,
    })
}

fn add(db: &mut Db, key: &[u8], amount: i64) -> Result {
    let current = db.string(key)?.map_or(Ok(0), |text| integer(&text))?;
    let sum = current.checked_add(amount);
    let sum = sum.ok_or(Error::OVERFLOW)?;
    db.update_string(key, sum.to_string().into())?;
    db.notify(EventClasses::STRING, "incrby", key);
    Ok(Reply::Integer(sum))
}

fn set_all(db: &mut Db, args: &[Bytes], only_if_new: bool) -> Result<bool> {
    if args.len().is_multiple_of(2) {
        return Err(Error::arity(&keyword(&args[0])));
    }
    for pair in args[1..].chunks(2) {
        db.check_size(pair[1].len())?;
        if db.info(&pair[0])?.is_some() && only_if_new {
            return Ok(false);
        }
    }
    args[1..].chunks(2).try_for_each(|pair| db.set_string(&pair[0], pair[1].clone(), None))?;
    Ok(true)
}

fn set_all_expiring(db: &mut Db, args: &[Bytes]) -> Result {
    let count = at_least(1, &args[1], Error::fixed("ERR invalid numkeys value"))?;
    let parts = args[2..].split_at_checked(count.saturating_mul(2));
    let (pairs, options) = parts.ok_or(Error::fixed("ERR wrong number of key-value pairs"))?;
    let options = Some(SetOptions::parse(options)?).filter(|it| !it.needs_data());
    let options = options.ok_or(Error::SYNTAX)?;
    let expires_at = options.new_expiry(db, "msetex")?;
    for pair in pairs.chunks(2) {
        db.check_size(pair[1].len())?;
        match (&options.guard, db.info(&pair[0])?) {
            (Some(Guard::Absent), Some(_)) | (Some(Guard::Present), None) => return Ok(0.into()),
            _ => {}
        }
    }
    for pair in pairs.chunks(2) {
        options.store(db, &pair[0], &pair[1], expires_at)?;
        // Redis announces them in the other order than for `SET`.
        if let [.., set, expire] = &mut db.events.events[..]
            && (&*set.name, &*expire.name) == ("set", "expire")
        {
            std::mem::swap(set, expire);
        }
    }
    Ok(1.into())
}

fn set_expiring(db: &mut Db, args: &[Bytes], form: ExpiryForm, command: &str) -> Result {
    let expires_at = form.positive(&args[2], db, command)?;
    db.set_expiring_string(&args[1], &args[3], Some(expires_at)).map(|()| Reply::OK)
}

fn get_and_expire(db: &mut Db, args: &[Bytes]) -> Result {
    let expiry = match &args[2..] {
        [] => return Ok(db.string(&args[1])?.into()),
        [word] if keyword(word) == "persist" => None,
        [word, amount] => Some((ExpiryForm::named(&keyword(word)).ok_or(Error::SYNTAX)?, amount)),
        _ => return Err(Error::SYNTAX),
    };
    if db.typed(&args[1], Kind::String)?.is_none() {
        return Ok(Reply::Nil);
    }
    let expires_at = expiry.map(|(form, amount)| form.positive(amount, db, "getex")).transpose()?;
    let data = db.string(&args[1])?;
    if expires_at.or(db.expiry(&args[1])?).is_some() {
        db.set_expiry(&args[1], expires_at)?;
    }
    Ok(data.into())
}

/// Like [`span`], except that a `stop` before the start of the string means its first position.
pub fn string_span(start: i64, stop: i64, length: usize) -> std::ops::Range<usize> {
    span(start, stop.max(-(length as i64)), length)
}

fn get_range(db: &mut Db, args: &[Bytes]) -> Result {
    let start = integer(&args[2])?;
    let stop = integer(&args[3])?;
    let string = db.rope(&args[1])?;
    let range =
        if start >= 0 || start <= stop { string_span(start, stop, string.len()) } else { 0..0 };
    if range.len() > MAX_REPLY_BYTES {
        return Err(Error::REPLY_TOO_LARGE);
    }
    Ok(Reply::Bulk(string.read(range)?))
}

fn set_range(db: &mut Db, args: &[Bytes]) -> Result {
    let offset = usize::try_from(integer(&args[2])?)
        .map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let length = patch(db, &args[1], offset, &args[3])?;
    if !args[3].is_empty() {
        db.notify(EventClasses::STRING, "setrange", &args[1]);
    }
    Ok(length)
}

/// Writes bytes into a string, and answers with its length.
fn patch(db: &mut Db, key: &[u8], offset: usize, bytes: &[u8]) -> Result {
    let mut string = db.rope(key)?;
    if bytes.is_empty() {
        return Ok(string.len().into());
    }
    let new_bytes = check_patch(db, &string, offset..offset + bytes.len())?;
    string.write(offset, bytes)?;
    let length = string.len();
    db.save(key, Collection::String(string), new_bytes).map(|()| length.into())
}

/// How many bytes it takes to write this part of a string, with any zeros that must go before it.
pub fn check_patch(db: &Db, string: &Rope, part: std::ops::Range<usize>) -> Result<usize> {
    if part.end > MAX_STRING_BYTES {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let bytes = part.end - part.start.min(string.len());
    db.check_written(bytes).map(|()| bytes)
}
