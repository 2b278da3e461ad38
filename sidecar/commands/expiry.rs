//! Times to live.

use pando::protocol::WallTime;

use super::args::{Error, Result, integer};
use super::db::Db;
use super::table::{Spec, read};
use crate::resp::Reply;

pub const COMMANDS: &[Spec] = &[
    read("ttl", 2, |db, args| report(db, &args[1], Form::EX)).blind(),
    read("pttl", 2, |db, args| report(db, &args[1], Form::PX)).blind(),
];

/// One of the four ways to state an expiry.
#[derive(Clone, Copy)]
pub struct Form {
    unit_ms: i64,
    is_relative: bool,
}

impl Form {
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

    /// The time for an amount that must be above zero.
    pub fn positive(self, amount: &[u8], db: &Db, command: &str) -> Result<WallTime> {
        let amount = Some(integer(amount)?).filter(|amount| *amount > 0);
        let ms =
            amount.and_then(|it| it.checked_mul(self.unit_ms)?.checked_add(self.origin_ms(db)));
        let ms = ms
            .ok_or_else(|| Error::new(format!("ERR invalid expire time in '{command}' command")))?;
        Ok(WallTime((ms as u64).saturating_mul(1000)))
    }
}

fn report(db: &mut Db, key: &[u8], form: Form) -> Result {
    Ok(Reply::Integer(match db.get(key)?.map(|value| value.expires_at) {
        None => -2,
        Some(None) => -1,
        Some(Some(time)) => {
            let ms = ((time.0 / 1000) as i64 - form.origin_ms(db)).max(0);
            (ms + form.unit_ms / 2) / form.unit_ms
        }
    }))
}
