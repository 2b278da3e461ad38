//! Strings as arrays of bits.

use std::ops::Range;

use bytes::Bytes;
use pando::collections::collection::{Collection, Kind};
use pando::collections::context::{PageResult, gather};
use pando::collections::rope::Rope;

use super::args::{Error, Result, integer, keyword};
use super::db::Db;
use super::events::EventClasses;
use super::spec::{Keys, Spec, read, write};
use super::strings::{check_patch, string_span};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

pub const COMMANDS: &[Spec] = &[
    read("getbit", 3, |db, args| {
        let offset = offset(&args[2], 1)?;
        Ok(bit(&bytes_of(&db.rope(&args[1])?, &(offset..offset + 1))?, offset % 8).into())
    }),
    write("setbit", 4, set_bit),
    read("bitcount", -2, count),
    read("bitpos", -3, position),
    write("bitop", -4, combine).keys(Keys::Span { first: 2, last: -1, step: 1 }),
    write("bitfield", -2, |db, args| fields(db, args, true)),
    read("bitfield_ro", -2, |db, args| fields(db, args, false)),
];

/// A string is searched or counted in parts of at most this size.
const PART_BYTES: usize = 1 << 20;
const FIRST_PART_BYTES: usize = 1 << 10;

fn offset(text: &[u8], unit: i64) -> Result<usize> {
    let offset =
        parse_integer(text).and_then(|number| u32::try_from(number.checked_mul(unit)?).ok());
    offset
        .map(|offset| offset as usize)
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn bit(data: &[u8], offset: usize) -> bool {
    data.get(offset / 8).is_some_and(|byte| byte << (offset % 8) & 0x80 != 0)
}

fn put_bit(data: &mut [u8], offset: usize, value: bool) {
    let mask = 0x80 >> (offset % 8);
    data[offset / 8] = data[offset / 8] & !mask | if value { mask } else { 0 };
}

/// The bytes that hold these bits, with zeros for any past the end of the string.
fn bytes_of(string: &Rope, bits: &Range<usize>) -> PageResult<Vec<u8>> {
    let range = bits.start / 8..bits.end.div_ceil(8);
    let mut bytes = Vec::from(string.read(range.clone())?);
    bytes.resize(range.len(), 0);
    Ok(bytes)
}

fn set_bit(db: &mut Db, args: &[Bytes]) -> Result {
    let offset = offset(&args[2], 1)?;
    let value = parse_integer(&args[3]).filter(|bit| matches!(bit, 0 | 1));
    let value = value.ok_or(Error::fixed("ERR bit is not an integer or out of range"))? == 1;
    let mut string = db.rope(&args[1])?;
    let new_bytes = check_patch(db, &string, offset / 8..offset / 8 + 1)?;
    let mut byte = bytes_of(&string, &(offset..offset + 1))?;
    let old = bit(&byte, offset % 8);
    let has_changed = old != value || offset / 8 >= string.len();
    put_bit(&mut byte, offset % 8, value);
    string.write(offset / 8, &byte)?;
    db.save(&args[1], Collection::String(string), new_bytes)?;
    if has_changed {
        db.notify(EventClasses::STRING, "setbit", &args[1]);
    }
    Ok(old.into())
}

/// How many bits an index counts for.
fn unit(word: Option<&Bytes>) -> Result<usize> {
    match word.map(keyword).as_deref() {
        None | Some("byte") => Ok(8),
        Some("bit") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

fn bit_span(start: i64, stop: i64, unit: usize, string: &Rope) -> Range<usize> {
    let span = string_span(start, stop, string.len() * 8 / unit);
    span.start * unit..span.end * unit
}

/// Cuts a range of bits into parts that grow, so that a search reads little past what it finds.
fn parts(bits: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut start = bits.start;
    std::iter::from_fn(move || {
        let length = (3 * (start - bits.start)).clamp(8 * FIRST_PART_BYTES, 8 * PART_BYTES);
        let part = start..(start + length).min(bits.end);
        start = part.end;
        (!part.is_empty()).then_some(part)
    })
}

/// The bytes that `bits` touches, by index, with the bits outside it cleared after `invert`.
fn masked(
    string: &Rope,
    bits: Range<usize>,
    invert: u8,
) -> PageResult<impl Iterator<Item = (usize, u8)>> {
    Ok((bits.start / 8..).zip(bytes_of(string, &bits)?).map(move |(index, byte)| {
        let before = bits.start.saturating_sub(index * 8);
        let after = (index * 8 + 8).saturating_sub(bits.end);
        (index, (byte ^ invert) & 0xff >> before & 0xff << after)
    }))
}

fn count(db: &mut Db, args: &[Bytes]) -> Result {
    let (start, stop, unit) = match &args[2..] {
        [] => (0, -1, 8),
        [start, stop, rest @ ..] if rest.len() < 2 => {
            (integer(start)?, integer(stop)?, unit(rest.first())?)
        }
        _ => return Err(Error::SYNTAX),
    };
    let string = db.rope(&args[1])?;
    let bits =
        if start >= 0 || start <= stop { bit_span(start, stop, unit, &string) } else { 0..0 };
    let count = |part| Ok(masked(&string, part, 0)?.map(|it| it.1.count_ones() as usize).sum());
    Ok(gather::<usize>(parts(bits).map(count))?.into_iter().sum::<usize>().into())
}

fn position(db: &mut Db, args: &[Bytes]) -> Result {
    let invert = match integer(&args[2])? {
        0 => 0xff,
        1 => 0,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let start = args.get(3).map_or(Ok(0), |start| integer(start))?;
    let unit = unit(args.get(5))?;
    let stop = args.get(4).map(|stop| integer(stop)).transpose()?;
    if db.typed(&args[1], Kind::String)?.is_none() {
        return Ok(Reply::Integer(if invert == 0 { -1 } else { 0 }));
    }
    let string = db.rope(&args[1])?;
    let bits = bit_span(start, stop.unwrap_or(-1), unit, &string);
    for part in parts(bits.clone()) {
        if let Some((index, byte)) = masked(&string, part, invert)?.find(|(_, byte)| *byte != 0) {
            return Ok((index * 8 + byte.leading_zeros() as usize).into());
        }
    }
    // Without a stop the string counts as followed by zeros.
    let past_the_end = (invert != 0 && stop.is_none() && !bits.is_empty()).then_some(bits.end);
    Ok(past_the_end.map_or(Reply::Integer(-1), Reply::from))
}

fn combine(db: &mut Db, args: &[Bytes]) -> Result {
    let name = keyword(&args[1]);
    let sources = &args[3..];
    let any = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all | byte);
    let operation: &dyn Fn(&[u8]) -> u8 = match name.as_str() {
        "not" if sources.len() > 1 => {
            return Err(Error::fixed("ERR BITOP NOT must be called with a single source key."));
        }
        "diff" | "diff1" | "andor" if sources.len() < 2 => {
            let name = name.to_uppercase();
            return Err(Error::new(format!(
                "ERR BITOP {name} must be called with at least two source keys."
            )));
        }
        "and" => &|bytes| bytes.iter().fold(0xff, |all, byte| all & byte),
        "or" => &any,
        "xor" => &|bytes| bytes.iter().fold(0, |all, byte| all ^ byte),
        "not" => &|bytes| !bytes[0],
        "diff" => &|bytes| bytes[0] & !any(&bytes[1..]),
        "diff1" => &|bytes| !bytes[0] & any(&bytes[1..]),
        "andor" => &|bytes| bytes[0] & any(&bytes[1..]),
        "one" => &|bytes| {
            bytes
                .iter()
                .fold((0, 0), |(once, seen), byte| (once & !byte | byte & !seen, seen | byte))
                .0
        },
        _ => return Err(Error::SYNTAX),
    };
    let sources: Vec<Bytes> =
        sources.iter().map(|key| Ok(db.string(key)?.unwrap_or_default())).collect::<Result<_>>()?;
    let length = sources.iter().map(Bytes::len).max().unwrap_or(0);
    if length * sources.len() > 256 << 20 {
        return Err(Error::fixed("ERR BITOP may combine at most 256 MiB"));
    }
    let mut column = Vec::new();
    let result = (0..length).map(|index| {
        column.clear();
        column.extend(sources.iter().map(|source| source.get(index).copied().unwrap_or(0)));
        operation(&column)
    });
    if length == 0 {
        db.delete_and_notify(&args[2]).map(drop)
    } else {
        db.set_string(&args[2], result.collect(), None)
    }?;
    Ok(length.into())
}

/// One `GET`, `SET` or `INCRBY` of `BITFIELD`.
struct Field {
    bits: Range<usize>,
    is_signed: bool,
    /// Whether it adds to the old number, and the operand.
    change: Option<(bool, i64)>,
    overflow: String,
}

impl Field {
    fn parse_all(mut args: &[Bytes]) -> Result<Vec<Self>> {
        let mut fields = Vec::new();
        let mut overflow = "wrap".to_owned();
        while let [word, rest @ ..] = args {
            let word = keyword(word);
            args = match (word.as_str(), rest) {
                ("overflow", [mode, rest @ ..]) => {
                    overflow = Some(keyword(mode))
                        .filter(|mode| ["wrap", "sat", "fail"].contains(&mode.as_str()))
                        .ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))?;
                    rest
                }
                ("get", [kind, at, rest @ ..]) => {
                    fields.push(Self::parse(kind, at, &overflow)?);
                    rest
                }
                ("set" | "incrby", [kind, at, operand, rest @ ..]) => {
                    let field = Self::parse(kind, at, &overflow)?;
                    fields.push(Self {
                        change: Some((word == "incrby", integer(operand)?)),
                        ..field
                    });
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
        Ok(fields)
    }

    fn parse(kind: &[u8], at: &[u8], overflow: &str) -> Result<Self> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let start =
            at.strip_prefix(b"#").map_or_else(|| offset(at, 1), |index| offset(index, width))?;
        Ok(Self {
            bits: start..start + width as usize,
            is_signed,
            change: None,
            overflow: overflow.into(),
        })
    }

    /// `data` starts with the byte that holds its first bit.
    fn run(&self, data: &mut [u8]) -> Reply {
        let bits = self.bits.start % 8..self.bits.start % 8 + self.bits.len();
        let count = 1i128 << self.bits.len();
        let least = if self.is_signed { -count / 2 } else { 0 };
        let wrap = |number: i128| (number - least).rem_euclid(count) + least;
        let old = wrap(
            bits.clone().fold(0, |number, offset| number << 1 | i128::from(bit(data, offset))),
        );
        let exact = match self.change {
            None => return Reply::Integer(old as i64),
            Some((true, amount)) => old + i128::from(amount),
            Some((false, number)) if self.is_signed => number.into(),
            Some((false, number)) => (number as u64).into(),
        };
        let new = match self.overflow.as_str() {
            "sat" => exact.clamp(least, least + count - 1),
            "fail" if wrap(exact) != exact => return Reply::Nil,
            _ => wrap(exact),
        };
        bits.rev()
            .zip(0..)
            .for_each(|(offset, place)| put_bit(data, offset, new >> place & 1 == 1));
        Reply::Integer(if matches!(self.change, Some((true, _))) { new } else { old } as i64)
    }
}

fn fields(db: &mut Db, args: &[Bytes], may_write: bool) -> Result {
    let fields = Field::parse_all(&args[2..])?;
    let written_bits =
        fields.iter().filter(|field| field.change.is_some()).map(|field| field.bits.end).max();
    if written_bits.is_some() && !may_write {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut string = db.rope(&args[1])?;
    let mut new_bytes = 0;
    let mut has_changed = written_bits.is_some_and(|bits| bits.div_ceil(8) > string.len());
    if let Some(length) = written_bits.map(|bits| bits.div_ceil(8)).filter(|it| *it > string.len())
    {
        // As in Redis, the string grows even for a change that fails.
        new_bytes = check_patch(db, &string, length - 1..length)?;
        string.write(length - 1, &[0])?;
    }
    gather(fields.iter().map(|field| bytes_of(&string, &field.bits)))?;
    let mut replies = Vec::new();
    for field in &fields {
        let mut data = bytes_of(&string, &field.bits)?;
        replies.push(field.run(&mut data));
        if field.change.is_some() {
            has_changed |= data != bytes_of(&string, &field.bits)?;
            string.write(field.bits.start / 8, &data)?;
        }
    }
    if written_bits.is_some() {
        db.save(&args[1], Collection::String(string), new_bytes)?;
    }
    if has_changed {
        db.notify(EventClasses::STRING, "setbit", &args[1]);
    }
    Ok(Reply::Array(replies))
}
