//! Strings and counters.

use bytes::Bytes;
use pando::protocol::command::value::Value;

use super::args::{Error, Result, integer, keyword, span};
use super::compare::Condition;
use super::db::{Db, Kind};
use super::expiry::ExpiryForm;
use super::lcs::lcs;
use super::long_double::LongDouble;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    read("get", 2, |db, args| Ok(db.string(&args[1])?.into())),
    Spec {
        needs_data: |args| SetOptions::parse(args).is_ok_and(|it| it.needs_data()),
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
        db.update(&args[1], Kind::String, sum.clone())?;
        Ok(Reply::Bulk(sum))
    }),
    write("setnx", 3, |db, args| set_all(db, args, true).map(Reply::from)).blind(),
    write("setex", 4, |db, args| set_expiring(db, args, ExpiryForm::EX, "setex")).blind(),
    write("psetex", 4, |db, args| set_expiring(db, args, ExpiryForm::PX, "psetex")).blind(),
    write("mset", -3, |db, args| set_all(db, args, false).map(|_| Reply::OK)).keys(PAIRS).blind(),
    write("msetnx", -3, |db, args| set_all(db, args, true).map(Reply::from)).keys(PAIRS).blind(),
    read("mget", -2, |db, args| {
        let string = |value: Value| (value.kind == Kind::String as u8).then_some(value.data);
        args[1..].iter().map(|key| Ok(db.get(key)?.and_then(string))).collect()
    })
    .keys(Keys::ALL),
    write("getset", 3, |db, args| {
        let old = db.string(&args[1])?;
        db.set_string(&args[1], args[2].clone(), None).map(|()| old.into())
    }),
    write("getdel", 2, |db, args| {
        let old = db.string(&args[1])?;
        db.delete(&args[1]).map(|_| old.into())
    }),
    write("getex", -2, get_and_expire),
    read("strlen", 2, |db, args| Ok(db.string(&args[1])?.unwrap_or_default().len().into())),
    write("append", 3, |db, args| {
        let joined = [&db.string(&args[1])?.unwrap_or_default()[..], &args[2]].concat();
        let length = joined.len();
        db.update(&args[1], Kind::String, joined.into()).map(|()| length.into())
    }),
    read("getrange", 4, get_range),
    read("substr", 4, get_range),
    write("setrange", 4, set_range),
    read("lcs", -3, lcs).keys(Keys::FIRST_TWO),
];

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
        let mut rest = args[3..].iter();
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

    fn needs_data(&self) -> bool {
        self.get || matches!(self.guard, Some(Guard::Compared(_)))
    }
}

fn set(db: &mut Db, args: &[Bytes]) -> Result {
    let key = &args[1];
    let options = SetOptions::parse(args)?;
    let current = db.get(key)?;
    let expires_at = match options.expiry {
        None => None,
        Some(Expiry::Keep) => current.as_ref().and_then(|value| value.expires_at),
        Some(Expiry::New(form, amount)) => Some(form.positive(amount, db, "set")?),
    };
    let old = if options.needs_data() { db.string(key)? } else { None };
    let allowed = match options.guard {
        None => true,
        Some(Guard::Absent) => current.is_none(),
        Some(Guard::Present) => current.is_some(),
        Some(Guard::Compared(condition)) => condition.holds(old.as_ref())?,
    };
    if allowed {
        db.set_string(key, args[2].clone(), expires_at)?;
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
    db.update(key, Kind::String, sum.to_string().into())?;
    Ok(Reply::Integer(sum))
}

fn set_all(db: &mut Db, args: &[Bytes], only_if_new: bool) -> Result<bool> {
    if args.len().is_multiple_of(2) {
        return Err(Error::arity(&keyword(&args[0])));
    }
    for pair in args[1..].chunks(2) {
        db.check_size(pair[1].len())?;
        if db.get(&pair[0])?.is_some() && only_if_new {
            return Ok(false);
        }
    }
    args[1..].chunks(2).try_for_each(|pair| db.set_string(&pair[0], pair[1].clone(), None))?;
    Ok(true)
}

fn set_expiring(db: &mut Db, args: &[Bytes], form: ExpiryForm, command: &str) -> Result {
    let expires_at = form.positive(&args[2], db, command)?;
    db.set_string(&args[1], args[3].clone(), Some(expires_at)).map(|()| Reply::OK)
}

fn get_and_expire(db: &mut Db, args: &[Bytes]) -> Result {
    let expiry = match &args[2..] {
        [] => return Ok(db.string(&args[1])?.into()),
        [word] if keyword(word) == "persist" => None,
        [word, amount] => Some((ExpiryForm::named(&keyword(word)).ok_or(Error::SYNTAX)?, amount)),
        _ => return Err(Error::SYNTAX),
    };
    let Some(value) = db.typed(&args[1], Kind::String)? else { return Ok(Reply::Nil) };
    let expires_at = expiry.map(|(form, amount)| form.positive(amount, db, "getex")).transpose()?;
    if expires_at.or(value.expires_at).is_some() {
        db.set_string(&args[1], value.data.clone(), expires_at)?;
    }
    Ok(Reply::Bulk(value.data))
}

/// Like [`span`], except that a `stop` before the start of the string means its first position.
pub fn string_span(start: i64, stop: i64, length: usize) -> std::ops::Range<usize> {
    span(start, stop.max(-(length as i64)), length)
}

fn get_range(db: &mut Db, args: &[Bytes]) -> Result {
    let start = integer(&args[2])?;
    let stop = integer(&args[3])?;
    let data = db.string(&args[1])?.filter(|_| start >= 0 || start <= stop).unwrap_or_default();
    Ok(Reply::Bulk(data.slice(string_span(start, stop, data.len()))))
}

fn set_range(db: &mut Db, args: &[Bytes]) -> Result {
    let offset = usize::try_from(integer(&args[2])?)
        .map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let mut data = Vec::from(db.string(&args[1])?.unwrap_or_default());
    let patch = &args[3];
    if patch.is_empty() {
        return Ok(data.len().into());
    }
    let length = data.len().max(offset + patch.len());
    db.check_size(length)?;
    data.resize(length, 0);
    data[offset..][..patch.len()].copy_from_slice(patch);
    db.update(&args[1], Kind::String, data.into()).map(|()| length.into())
}
