//! Compare-and-set, in the forms of Redis 8.4, Valkey, Kvrocks and Tair.

use bytes::Bytes;
use pando::collections::collection::Kind;
use xxhash_rust::xxh3::xxh3_64;

use super::args::{Error, Result, keyword};
use super::db::Db;
use super::expiry::ExpiryForm;
use super::spec::{Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("cas", -4, cas),
    write("cad", 3, |db, args| if_equal(db, args, |db| db.delete_and_notify(&args[1]).map(drop))),
    write("delex", -2, delex),
    write("delifeq", 3, |db, args| {
        let matches = db.string(&args[1])?.as_ref() == Some(&args[2]);
        Ok((matches && db.delete_and_notify(&args[1])?).into())
    }),
    read("digest", 2, |db, args| Ok(db.string(&args[1])?.map(|data| digest(&data)).into())),
];

fn digest(data: &[u8]) -> Bytes {
    format!("{:016x}", xxh3_64(data)).into()
}

/// `IFEQ`, `IFNE`, `IFDEQ` or `IFDNE` with its operand.
pub struct Condition<'a> {
    by_digest: bool,
    wants_equal: bool,
    operand: &'a Bytes,
}

impl<'a> Condition<'a> {
    pub fn parse(word: &str, operand: Option<&'a Bytes>) -> Option<Self> {
        let (by_digest, wants_equal) = match word {
            "ifeq" => (false, true),
            "ifne" => (false, false),
            "ifdeq" => (true, true),
            "ifdne" => (true, false),
            _ => return None,
        };
        Some(Self { by_digest, wants_equal, operand: operand? })
    }

    /// A missing key equals nothing.
    pub fn holds(&self, current: Option<&Bytes>) -> Result<bool> {
        let is_equal = match current {
            None => false,
            Some(data) if !self.by_digest => data == self.operand,
            Some(data) if self.operand.len() == 16 => {
                digest(data).eq_ignore_ascii_case(self.operand)
            }
            Some(_) => return Err(Error::fixed("ERR must be exactly 16 hexadecimal characters")),
        };
        Ok(is_equal == self.wants_equal)
    }
}

/// 1 after `action` if the key holds the second argument, 0 if it holds another, -1 if nothing.
fn if_equal(db: &mut Db, args: &[Bytes], action: impl FnOnce(&mut Db) -> Result<()>) -> Result {
    Ok(Reply::Integer(match db.string(&args[1])? {
        None => -1,
        Some(current) if current != args[2] => 0,
        Some(_) => action(db).map(|()| 1)?,
    }))
}

fn cas(db: &mut Db, args: &[Bytes]) -> Result {
    let expires_at = match &args[4..] {
        [] => None,
        [word, amount] => Some(
            ExpiryForm::named(&keyword(word)).ok_or(Error::SYNTAX)?.positive(amount, db, "cas")?,
        ),
        _ => return Err(Error::SYNTAX),
    };
    if_equal(db, args, |db| db.set_expiring_string(&args[1], &args[3], expires_at))
}

fn delex(db: &mut Db, args: &[Bytes]) -> Result {
    let (word, operand) = match &args[2..] {
        [] => return Ok(db.delete_and_notify(&args[1])?.into()),
        [word, operand] => (keyword(word), operand),
        _ => return Err(Error::arity("delex")),
    };
    let Some(info) = db.info(&args[1])? else { return Ok(false.into()) };
    if !info.is(Kind::String) {
        return Err(Error::fixed("ERR Key should be of string type if conditions are specified"));
    }
    let condition = Condition::parse(&word, Some(operand))
        .ok_or(Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?;
    Ok((condition.holds(db.string(&args[1])?.as_ref())? && db.delete_and_notify(&args[1])?).into())
}
