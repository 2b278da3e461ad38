//! Times to live.

use bytes::Bytes;
use pando::protocol::ids::WallTime;

use super::args::{Error, Result, excerpt, integer, keyword};
use super::db::Db;
use super::spec::{Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    read("ttl", 2, |db, args| report(db, &args[1], ExpiryForm::EX)).blind(),
    read("pttl", 2, |db, args| report(db, &args[1], ExpiryForm::PX)).blind(),
    read("expiretime", 2, |db, args| report(db, &args[1], ExpiryForm::EXAT)).blind(),
    read("pexpiretime", 2, |db, args| report(db, &args[1], ExpiryForm::PXAT)).blind(),
    write("expire", -3, |db, args| expire(db, args, ExpiryForm::EX)),
    write("pexpire", -3, |db, args| expire(db, args, ExpiryForm::PX)),
    write("expireat", -3, |db, args| expire(db, args, ExpiryForm::EXAT)),
    write("pexpireat", -3, |db, args| expire(db, args, ExpiryForm::PXAT)),
    write("persist", 2, |db, args| match db.expiry(&args[1])? {
        Some(_) => db.set_expiry(&args[1], None).map(|()| true.into()),
        None => Ok(false.into()),
    }),
];

/// One of the four ways to state an expiry.
#[derive(Clone, Copy)]
pub struct ExpiryForm {
    unit_ms: i64,
    is_relative: bool,
}

impl ExpiryForm {
    pub const EX: Self = Self { unit_ms: 1000, is_relative: true };
    pub const PX: Self = Self { unit_ms: 1, is_relative: true };
    pub const EXAT: Self = Self { unit_ms: 1000, is_relative: false };
    pub const PXAT: Self = Self { unit_ms: 1, is_relative: false };

    pub fn named(word: &str) -> Option<Self> {
        match word {
            "ex" => Some(Self::EX),
            "px" => Some(Self::PX),
            "exat" => Some(Self::EXAT),
            "pxat" => Some(Self::PXAT),
            _ => None,
        }
    }

    fn origin_ms(self, db: &Db) -> i64 {
        if self.is_relative { db.now_ms() } else { 0 }
    }

    /// The time that an amount stands for, unless it overflows.
    pub fn to_ms(self, amount: i64, db: &Db) -> Option<i64> {
        amount.checked_mul(self.unit_ms)?.checked_add(self.origin_ms(db))
    }

    /// The reverse, as Redis gives it for a field.
    pub fn amount_rounded_up(self, time_ms: i64, db: &Db) -> i64 {
        (time_ms - self.origin_ms(db) + self.unit_ms - 1) / self.unit_ms
    }

    fn time(self, amount: Option<i64>, db: &Db, command: &str) -> Result<WallTime> {
        let ms = amount.and_then(|it| self.to_ms(it, db));
        let ms = ms.ok_or_else(|| Error::invalid_expiry(command))?;
        Ok(WallTime((ms.max(0) as u64).saturating_mul(1000)))
    }

    /// The time for an amount that must be above zero.
    pub fn positive(self, amount: &[u8], db: &Db, command: &str) -> Result<WallTime> {
        self.time(Some(integer(amount)?).filter(|amount| *amount > 0), db, command)
    }
}

fn expire(db: &mut Db, args: &[Bytes], form: ExpiryForm) -> Result {
    const OPTIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    if let Some(other) = args[3..].iter().find(|word| !OPTIONS.contains(&keyword(word).as_str())) {
        return Err(Error::new(format!("ERR Unsupported option {}", excerpt(other, 128))));
    }
    let [nx, xx, gt, lt] =
        OPTIONS.map(|option| args[3..].iter().any(|word| keyword(word) == option));
    if nx && (xx || gt || lt) {
        return Err(Error::fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if gt && lt {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let time = form.time(Some(integer(&args[2])?), db, &keyword(&args[0]))?;
    if db.info(&args[1])?.is_none() {
        return Ok(false.into());
    }
    let is_refused = match db.expiry(&args[1])? {
        None => xx || gt,
        Some(current) => nx || gt && time <= current || lt && time >= current,
    };
    if !is_refused {
        db.set_expiry(&args[1], Some(time))?;
    }
    Ok((!is_refused).into())
}

fn report(db: &mut Db, key: &[u8], form: ExpiryForm) -> Result {
    Ok(Reply::Integer(match db.expiry(key)? {
        None if db.info(key)?.is_none() => -2,
        None => -1,
        Some(time) => {
            let ms = ((time.0 / 1000) as i64 - form.origin_ms(db)).max(0);
            (ms + form.unit_ms / 2) / form.unit_ms
        }
    }))
}
