//! Commands on keys of any type.

use bytes::Bytes;

use super::args::{Error, Result, keyword};
use super::db::{Db, database, kind_name};
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    write("del", -2, |db, args| count(db, args, Db::delete_and_notify)).keys(Keys::ALL).blind(),
    read("exists", -2, |db, args| count(db, args, exists)).keys(Keys::ALL).blind(),
    write("unlink", -2, |db, args| count(db, args, Db::delete_and_notify)).keys(Keys::ALL).blind(),
    read("touch", -2, |db, args| count(db, args, exists)).keys(Keys::ALL).blind(),
    read("type", 2, |db, args| {
        Ok(Reply::Status(db.info(&args[1])?.map_or("none", |it| kind_name(it.stored_kind)).into()))
    })
    .blind(),
    write("rename", 3, |db, args| rename(db, args, true).map(|_| Reply::OK)).keys(Keys::FIRST_TWO),
    write("renamenx", 3, |db, args| rename(db, args, false).map(Reply::from)).keys(Keys::FIRST_TWO),
    write("copy", -3, copy).keys(Keys::FIRST_TWO).with_undeclared_keys(),
    write("move", 3, |db, args| {
        let is_moved = copy_to(db, &args[1], (database(&args[2])?, &args[1]), false, "move")?;
        Ok((is_moved && db.delete(&args[1])?).into())
    })
    .with_undeclared_keys(),
];

fn exists(db: &mut Db, key: &[u8]) -> Result<bool> {
    Ok(db.info(key)?.is_some())
}

fn count(db: &mut Db, args: &[Bytes], test: fn(&mut Db, &[u8]) -> Result<bool>) -> Result {
    let counted = args[1..].iter().map(|key| test(db, key).map(usize::from));
    Ok(counted.sum::<Result<usize>>()?.into())
}

fn rename(db: &mut Db, args: &[Bytes], replace: bool) -> Result<bool> {
    db.info(&args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    Ok(args[1] != args[2]
        && copy_to(db, &args[1], (db.database, &args[2]), replace, "rename")?
        && db.delete(&args[1])?)
}

fn copy(db: &mut Db, args: &[Bytes]) -> Result {
    let mut target = db.database;
    let mut replace = false;
    let mut rest = args[3..].iter();
    while let Some(word) = rest.next() {
        match keyword(word).as_str() {
            "replace" => replace = true,
            "db" => target = database(rest.next().ok_or(Error::SYNTAX)?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    copy_to(db, &args[1], (target, &args[2]), replace, "copy").map(Reply::from)
}

fn copy_to(
    db: &mut Db,
    from: &[u8],
    (database, to): (u16, &[u8]),
    replace: bool,
    verb: &str,
) -> Result<bool> {
    if (db.database, from) == (database, to) {
        return Err(Error::fixed("ERR source and destination objects are the same"));
    }
    let is_possible =
        exists(db, from)? && (replace || !db.within(database, |db| exists(db, to))?);
    if is_possible {
        db.copy(from, (database, to), |db| {
            if verb != "copy" {
                db.notify(EventClasses::GENERIC, &format!("{verb}_from"), from);
            }
            db.within(database, |db| db.notify(EventClasses::GENERIC, &format!("{verb}_to"), to));
        })?;
    }
    Ok(is_possible)
}
