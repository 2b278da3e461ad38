//! Strings and counters.

use bytes::Bytes;

use super::args::{Error, Result, integer, keyword};
use super::compare::Condition;
use super::db::{Db, Kind};
use super::expiry::Form;
use super::table::{Spec, read, write};
use crate::resp::Reply;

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
];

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
    New(Form, &'a Bytes),
}

impl<'a> SetOptions<'a> {
    fn parse(args: &'a [Bytes]) -> Result<Self> {
        let mut options = Self::default();
        // As in Redis, an option may be repeated but not joined by another of its group.
        let (mut guard_word, mut expiry_word) = (None, None);
        let mut rest = args[3..].iter();
        while let Some(word) = rest.next().map(keyword) {
            let group = match (word.as_str(), Form::named(&word)) {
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
    let (key, options) = (&args[1], SetOptions::parse(args)?);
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
    let sum = sum.ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    db.update(key, Kind::String, sum.to_string().into())?;
    Ok(Reply::Integer(sum))
}
