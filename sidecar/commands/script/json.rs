//! `cjson`. Each function returns its result, or else nothing and what went wrong.

use mlua::{Lua, LuaString, Result, Table, Value};
use pando::protocol::limits::MAX_VALUE_BYTES;

use super::json_reader;
use super::library::check_time;

const MAX_DEPTH: usize = 100;

type JsonResult = Result<(Value, Option<String>)>;

pub fn decode(lua: &Lua, text: LuaString) -> JsonResult {
    match json_reader::read(lua, &text.as_bytes()) {
        Err(mlua::Error::RuntimeError(problem)) => Ok((Value::Nil, Some(problem))),
        result => result.map(|value| (value, None)),
    }
}

pub fn encode(lua: &Lua, value: Value) -> JsonResult {
    let mut out = Vec::new();
    match write(lua, &value, 0, &mut out) {
        Ok(()) => Ok((Value::String(lua.create_string(out)?), None)),
        Err(mlua::Error::RuntimeError(problem)) => {
            Ok((Value::Nil, Some(format!("Cannot serialise {problem}"))))
        }
        Err(other) => Err(other),
    }
}

fn write(lua: &Lua, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    match value {
        _ if depth > MAX_DEPTH || out.len() > MAX_VALUE_BYTES => {
            return Err(mlua::Error::runtime("table: too large or too deeply nested"));
        }
        Value::Nil | Value::LightUserData(_) => out.extend(b"null"),
        Value::Boolean(flag) => out.extend(flag.to_string().bytes()),
        Value::Number(number) if !number.is_finite() => {
            return Err(mlua::Error::runtime("number: must not be NaN or Inf"));
        }
        // Lua spells numbers with 14 digits, as cjson does.
        Value::Number(_) | Value::Integer(_) => out
            .extend(lua.coerce_string(value.clone())?.iter().flat_map(|it| it.as_bytes().to_vec())),
        Value::String(text) => write_string(&text.as_bytes(), out),
        Value::Table(table) => write_table(lua, table, depth + 1, out)?,
        other => {
            return Err(mlua::Error::runtime(format!("{}: type not supported", other.type_name())));
        }
    }
    Ok(())
}

fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for byte in text {
        match b"\"\\/\x08\x0c\n\r\t".iter().position(|special| special == byte) {
            Some(position) => out.extend([b'\\', b"\"\\/bfnrt"[position]]),
            None if byte.is_ascii_control() => out.extend(format!("\\u{byte:04x}").bytes()),
            None => out.push(*byte),
        }
    }
    out.push(b'"');
}

/// The length, if the table is not empty and all its keys are positions.
fn array_length(table: &Table) -> Result<Option<usize>> {
    let mut length = 0;
    let mut count = 0;
    for entry in table.pairs::<Value, Value>() {
        let Value::Integer(position @ 1..) = entry?.0 else { return Ok(None) };
        length = length.max(position as usize);
        count += 1;
    }
    if length > 10 && length > 2 * count {
        return Err(mlua::Error::runtime("table: excessively sparse array"));
    }
    Ok((length > 0).then_some(length))
}

fn write_table(lua: &Lua, table: &Table, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    check_time(lua)?;
    let length = array_length(table)?;
    out.push(if length.is_some() { b'[' } else { b'{' });
    for position in 1..=length.unwrap_or(0) {
        write(lua, &table.raw_get(position)?, depth, out)?;
        out.push(b',');
    }
    for entry in table.pairs::<Value, Value>().take_while(|_| length.is_none()) {
        let (key, value) = entry?;
        let key = lua
            .coerce_string(key)?
            .ok_or_else(|| mlua::Error::runtime("table: a key must be a number or string"))?;
        write_string(&key.as_bytes(), out);
        out.push(b':');
        write(lua, &value, depth, out)?;
        out.push(b',');
    }
    out.pop_if(|last| *last == b',');
    out.push(if length.is_some() { b']' } else { b'}' });
    Ok(())
}
