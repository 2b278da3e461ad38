//! `cmsgpack`: between Lua's values and MessagePack.

use mlua::{Error, Lua, Result, Table, Value};
use pando::protocol::limits::MAX_VALUE_BYTES;
use rmp::Marker;
use rmp::encode::{self, ByteBuf};

use super::library::{Arguments, LibraryFunction, MAX_RESULTS, check_time};

pub const FUNCTIONS: &[(&str, LibraryFunction)] = &[
    ("pack", pack),
    ("unpack", |args| unpack(args, 0.0, 0.0)),
    ("unpack_one", |args| unpack(args, 1.0, args.number_or(1, 0.0)?)),
    ("unpack_limit", |args| unpack(args, args.number(1)?, args.number_or(2, 0.0)?)),
];

/// As in Redis, a table that is deeper is packed as nil.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 200;

fn pack(args: &Arguments) -> Result<Vec<Value>> {
    if args.values.is_empty() {
        return Err(Error::runtime("bad argument #0 to 'pack' (MessagePack pack needs input.)"));
    }
    let mut out = ByteBuf::new();
    args.values.iter().try_for_each(|value| write(args.lua, value, 0, &mut out))?;
    args.one_string(out.as_slice())
}

fn write(lua: &Lua, value: &Value, depth: usize, out: &mut ByteBuf) -> Result<()> {
    // A table may hold another many times over.
    if out.as_slice().len() > MAX_VALUE_BYTES {
        return Err(Error::runtime("the value is too large to pack"));
    }
    // Writing to memory cannot fail.
    match *value {
        Value::Boolean(flag) => _ = encode::write_bool(out, flag),
        Value::Integer(number) if number < i64::MAX => _ = encode::write_sint(out, number),
        Value::Integer(number) => _ = encode::write_f32(out, number as f32),
        Value::Number(0.0) => _ = encode::write_sint(out, 0),
        Value::Number(number) if f64::from(number as f32) == number => {
            _ = encode::write_f32(out, number as f32)
        }
        Value::Number(number) => _ = encode::write_f64(out, number),
        Value::String(ref text) => {
            _ = encode::write_str_len(out, text.as_bytes().len() as u32);
            out.as_mut_vec().extend_from_slice(&text.as_bytes());
        }
        Value::Table(ref table) if depth < MAX_PACKED_DEPTH => {
            write_table(lua, table, depth + 1, out)?
        }
        _ => _ = encode::write_nil(out),
    }
    Ok(())
}

fn write_table(lua: &Lua, table: &Table, depth: usize, out: &mut ByteBuf) -> Result<()> {
    check_time(lua)?;
    let mut count = 0;
    let mut highest = Some(0);
    for pair in table.pairs::<Value, Value>() {
        count += 1;
        highest = highest.zip(pair?.0.as_integer().filter(|it| *it > 0)).map(|(a, b)| b.max(a));
    }
    if highest == Some(count) {
        _ = encode::write_array_len(out, count as u32);
        return (1..=count)
            .try_for_each(|position| write(lua, &table.raw_get(position)?, depth, out));
    }
    _ = encode::write_map_len(out, count as u32);
    table.pairs().try_for_each(|pair| {
        let (key, value) = pair?;
        write(lua, &key, depth, out).and_then(|()| write(lua, &value, depth, out))
    })
}

/// With a limit or an offset, the first result is the offset to go on from, or -1 at the end.
fn unpack(args: &Arguments, limit: f64, offset: f64) -> Result<Vec<Value>> {
    let text = args.string(0)?;
    let bytes = text.as_bytes();
    let (limit, offset, length) = (limit as i64, offset as i64, bytes.len());
    if limit < 0 || offset < 0 {
        return Err(Error::runtime(format!(
            "Invalid request to unpack with offset of {offset} and limit of {length}."
        )));
    }
    let past_the_end =
        || Error::runtime(format!("Start offset {offset} greater than input length {length}."));
    let mut reader =
        PackReader { lua: args.lua, rest: bytes.get(offset as usize..).ok_or_else(past_the_end)? };
    let takes_all = limit == 0 && offset == 0;
    let mut values = Vec::new();
    while !reader.rest.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return Err(Error::runtime(
                "too many return values at once; use unpack_one or unpack_limit instead.",
            ));
        }
        values.push(reader.value(0)?);
    }
    if !takes_all {
        let next = if reader.rest.is_empty() { -1 } else { (length - reader.rest.len()) as i64 };
        values.insert(0, Value::Integer(next));
    }
    Ok(values)
}

struct PackReader<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> PackReader<'a> {
    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.rest
            .split_off(..length as usize)
            .ok_or_else(|| Error::runtime("Missing bytes in input."))
    }

    fn unsigned(&mut self, length: u64) -> Result<u64> {
        Ok(self.take(length)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn string(&mut self, length: u64) -> Result<Value> {
        self.lua.create_string(self.take(length)?).map(Value::String)
    }

    fn table(&mut self, count: u64, has_keys: bool, depth: usize) -> Result<Value> {
        if depth == MAX_UNPACKED_DEPTH {
            return Err(Error::runtime("the value is too deeply nested to unpack"));
        }
        let table = self.lua.create_table()?;
        for position in 1..=count {
            let key =
                if has_keys { self.value(depth + 1)? } else { Value::Integer(position as i64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let number = match Marker::from_u8(self.take(1)?[0]) {
            Marker::Null => return Ok(Value::Nil),
            Marker::True => return Ok(Value::Boolean(true)),
            Marker::False => return Ok(Value::Boolean(false)),
            Marker::FixStr(length) => return self.string(length.into()),
            Marker::Str8 => return self.unsigned(1).and_then(|it| self.string(it)),
            Marker::Str16 => return self.unsigned(2).and_then(|it| self.string(it)),
            Marker::Str32 => return self.unsigned(4).and_then(|it| self.string(it)),
            Marker::FixArray(count) => return self.table(count.into(), false, depth),
            Marker::Array16 => return self.unsigned(2).and_then(|it| self.table(it, false, depth)),
            Marker::Array32 => return self.unsigned(4).and_then(|it| self.table(it, false, depth)),
            Marker::FixMap(count) => return self.table(count.into(), true, depth),
            Marker::Map16 => return self.unsigned(2).and_then(|it| self.table(it, true, depth)),
            Marker::Map32 => return self.unsigned(4).and_then(|it| self.table(it, true, depth)),
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => self.unsigned(1)? as f64,
            Marker::U16 => self.unsigned(2)? as f64,
            Marker::U32 => self.unsigned(4)? as f64,
            Marker::U64 => self.unsigned(8)? as f64,
            Marker::I8 => (self.unsigned(1)? as i8).into(),
            Marker::I16 => (self.unsigned(2)? as i16).into(),
            Marker::I32 => (self.unsigned(4)? as i32).into(),
            Marker::I64 => self.unsigned(8)? as i64 as f64,
            Marker::F32 => f32::from_bits(self.unsigned(4)? as u32).into(),
            Marker::F64 => f64::from_bits(self.unsigned(8)?),
            _ => return Err(Error::runtime("Bad data format in input.")),
        };
        Ok(Value::Number(number))
    }
}
