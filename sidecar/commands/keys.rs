//! Commands on keys of any type.

use bytes::Bytes;

use super::args::Result;
use super::db::Db;
use super::table::{Keys, Spec, read, write};

pub const COMMANDS: &[Spec] = &[
    write("del", -2, |db, args| count(db, args, Db::delete)).keys(Keys::ALL).blind(),
    read("exists", -2, |db, args| count(db, args, exists)).keys(Keys::ALL).blind(),
];

fn exists(db: &mut Db, key: &[u8]) -> Result<bool> {
    Ok(db.get(key)?.is_some())
}

fn count(db: &mut Db, args: &[Bytes], test: fn(&mut Db, &[u8]) -> Result<bool>) -> Result {
    let counted = args[1..].iter().map(|key| test(db, key).map(usize::from));
    Ok(counted.sum::<Result<usize>>()?.into())
}
