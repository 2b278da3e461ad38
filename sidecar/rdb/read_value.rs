//! Turns a value in any encoding into parts.

use std::io::Read;

use bytes::Bytes;
use pando::collections::sorted_set::ScoredMember;

use super::error::{RdbError, RdbResult, require};
use super::format::{self, Dialect};
use super::input::Input;
use super::packed::{Layout, PackedElements};
use super::part::{Part, PartSink};
use super::read_stream::read_stream;

/// Redis keeps a field's expiry in 48 bits.
const MAX_FIELD_EXPIRY_MS: u64 = (1 << 48) - 1;
const NOT_A_SCORE: RdbError = RdbError::Damaged("a score is not a number");

/// The type of the value that starts with `first`, which follows any metadata.
pub fn value_type(input: &mut Input<impl Read>, first: u8, dialect: Dialect) -> RdbResult<u8> {
    if (first, dialect) != (format::KEY_METADATA, Dialect::Redis) {
        return Ok(first);
    }
    input.note_unfit("a Redis module has attached data to it");
    input.repeat(|input| input.array::<4>().and_then(|_class| skip_module_data(input)))?;
    input.byte()
}

pub fn read_value(
    input: &mut Input<impl Read>,
    value_type: u8,
    dialect: Dialect,
    sink: PartSink,
) -> RdbResult {
    use Layout::{Intset, Listpack, Ziplist, Zipmap};
    match value_type {
        format::STRING => input.string_in_chunks(|chunk| sink(Part::StringChunk(chunk))),

        format::LIST => input.repeat(|input| sink(Part::ListElement(input.string()?))),
        format::LIST_ZIPLIST => unpack(input, Ziplist, list_element, sink),
        format::LIST_OF_ZIPLISTS => {
            input.repeat(|input| unpack(input, Ziplist, list_element, sink))
        }
        format::LIST_OF_LISTPACKS => input.repeat(|input| match input.length()? {
            1 => sink(Part::ListElement(input.string()?)),
            2 => unpack(input, Listpack, list_element, sink),
            _ => Err(RdbError::Damaged("a list has a node of an unknown kind")),
        }),

        format::SET => input.repeat(|input| sink(Part::SetMember(input.string()?))),
        format::SET_INTSET => unpack(input, Intset, set_member, sink),
        format::SET_LISTPACK => unpack(input, Listpack, set_member, sink),

        format::SORTED_SET_TEXT_SCORES => {
            input.repeat(|input| sink(scored(input.string()?, text_score(input)?)?))
        }
        format::SORTED_SET => {
            input.repeat(|input| sink(scored(input.string()?, f64::from_le_bytes(input.array()?))?))
        }
        format::SORTED_SET_ZIPLIST => unpack(input, Ziplist, scored_member, sink),
        format::SORTED_SET_LISTPACK => unpack(input, Listpack, scored_member, sink),

        format::HASH => input.repeat(|input| sink(field(input.string()?, input.string()?, 0)?)),
        format::HASH_ZIPMAP => unpack(input, Zipmap, plain_field, sink),
        format::HASH_ZIPLIST => unpack(input, Ziplist, plain_field, sink),
        format::HASH_LISTPACK => unpack(input, Listpack, plain_field, sink),

        format::STREAM_1 | format::STREAM_2 | format::STREAM_3 => {
            read_stream(input, value_type, sink)
        }
        format::MODULE => skip_module_value(input),
        _ if dialect == Dialect::Valkey => read_valkey_value(input, value_type, sink),
        _ => read_redis_value(input, value_type, sink),
    }?;
    input.end_value()
}

/// The types that only Redis has.
fn read_redis_value(input: &mut Input<impl Read>, value_type: u8, sink: PartSink) -> RdbResult {
    match value_type {
        format::EXPIRING_HASH_EARLY => input.repeat(|input| {
            let expires_at_ms = input.length()?;
            sink(field(input.string()?, input.string()?, expires_at_ms)?)
        }),
        format::EXPIRING_HASH => {
            let earliest_ms = input.milliseconds()? as u64;
            input.repeat(|input| {
                // Zero stands for no expiry, and one for the earliest.
                let after_ms = input.length()?.checked_sub(1);
                let expires_at_ms = after_ms.map_or(0, |after| earliest_ms.saturating_add(after));
                sink(field(input.string()?, input.string()?, expires_at_ms)?)
            })
        }
        format::EXPIRING_HASH_LISTPACK_EARLY => {
            unpack(input, Layout::Listpack, expiring_field, sink)
        }
        format::EXPIRING_HASH_LISTPACK => {
            let _earliest_ms = input.milliseconds()?;
            unpack(input, Layout::Listpack, expiring_field, sink)
        }
        format::STREAM_4 | format::STREAM_5 => read_stream(input, value_type, sink),
        format::ARRAY => skip_array(input),
        _ => Err(RdbError::UnknownType(value_type)),
    }
}

fn read_valkey_value(input: &mut Input<impl Read>, value_type: u8, sink: PartSink) -> RdbResult {
    if value_type != format::EXPIRING_HASH_EARLY {
        return Err(RdbError::UnknownType(value_type));
    }
    input.repeat(|input| {
        let (name, value) = (input.string()?, input.string()?);
        let expires_at_ms = match input.milliseconds()? {
            -1 => 0,
            // Valkey allows later times than Redis, whose last is in the year 10889.
            time => (time.max(1) as u64).min(MAX_FIELD_EXPIRY_MS),
        };
        sink(field(name, value, expires_at_ms)?)
    })
}

/// Reads one packed string, of which `next` makes each part.
fn unpack(
    input: &mut Input<impl Read>,
    layout: Layout,
    next: fn(&mut PackedElements) -> RdbResult<Part>,
    sink: PartSink,
) -> RdbResult {
    let packed = input.string()?;
    if input.is_unfit() {
        return Ok(());
    }
    let mut elements = PackedElements::new(layout, packed)?;
    while elements.has_more()? {
        sink(next(&mut elements)?)?;
    }
    Ok(())
}

fn list_element(elements: &mut PackedElements) -> RdbResult<Part> {
    elements.element().map(Part::ListElement)
}

fn set_member(elements: &mut PackedElements) -> RdbResult<Part> {
    elements.element().map(Part::SetMember)
}

fn scored_member(elements: &mut PackedElements) -> RdbResult<Part> {
    scored(elements.element()?, parse_score(&elements.element()?)?)
}

fn plain_field(elements: &mut PackedElements) -> RdbResult<Part> {
    field(elements.element()?, elements.element()?, 0)
}

fn expiring_field(elements: &mut PackedElements) -> RdbResult<Part> {
    field(elements.element()?, elements.element()?, elements.integer()? as u64)
}

/// An expiry of zero is none.
fn field(name: Bytes, value: Bytes, expires_at_ms: u64) -> RdbResult<Part> {
    require(expires_at_ms <= MAX_FIELD_EXPIRY_MS, "a field's expiry is out of range")?;
    Ok(Part::HashField { name, value, expires_at_ms: Some(expires_at_ms).filter(|it| *it > 0) })
}

fn scored(member: Bytes, score: f64) -> RdbResult<Part> {
    if score.is_nan() { Err(NOT_A_SCORE) } else { Ok(Part::Scored(ScoredMember { member, score })) }
}

fn parse_score(text: &[u8]) -> RdbResult<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(NOT_A_SCORE)
}

fn text_score(input: &mut Input<impl Read>) -> RdbResult<f64> {
    match input.byte()? {
        253 => Err(NOT_A_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        length => parse_score(&(0..length).map(|_| input.byte()).collect::<RdbResult<Vec<u8>>>()?),
    }
}

/// The name of the type is in the upper 54 bits of a module's id.
fn module_type_name(id: u64) -> String {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (1..=9).map(|index| char::from(LETTERS[(id >> (64 - 6 * index)) as usize % 64])).collect()
}

fn skip_module_value(input: &mut Input<impl Read>) -> RdbResult {
    let name = module_type_name(input.length()?);
    input.note_unfit(format!("it is of the module type {name:?}"));
    skip_module_data(input)
}

/// Each item that a module writes has a tag, so that it can be passed over without the module.
pub fn skip_module_data(input: &mut Input<impl Read>) -> RdbResult {
    loop {
        match input.length()? {
            0 => return Ok(()),
            1 | 2 => input.skip_lengths(1),
            3 => input.array::<4>().map(drop),
            4 => input.array::<8>().map(drop),
            5 => input.skip_string(),
            _ => Err(RdbError::Damaged("a module's data has an unknown tag")),
        }?;
    }
}

fn skip_array(input: &mut Input<impl Read>) -> RdbResult {
    input.note_unfit(r#"it is of type "array""#);
    let count = input.length()?;
    let has_insert_position = input.length()? != 0;
    input.skip_lengths(has_insert_position.into())?;
    (0..count).try_for_each(|_| {
        let _index = input.length()?;
        match input.length()? {
            0 | 3 => input.skip_string(),
            1 | 2 => input.array::<8>().map(drop),
            _ => Err(RdbError::Damaged("an array's element has an unknown tag")),
        }
    })
}
