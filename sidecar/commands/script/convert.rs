//! Between replies and Lua's values, by the rules of Redis.

use bytes::Bytes;
use mlua::{Lua, Result, Table, Value};
use pando::protocol::limits::MAX_VALUE_BYTES;

use crate::resp::reply::{Protocol, Reply, format_double};

const MAX_DEPTH: usize = 100;

pub fn argument(value: &Value) -> Option<Bytes> {
    match value {
        Value::String(text) => Some(Bytes::copy_from_slice(&text.as_bytes())),
        Value::Integer(number) => Some(number.to_string().into()),
        Value::Number(number) => Some(format_double(*number).into()),
        _ => None,
    }
}

fn in_pairs(items: &[Reply]) -> Reply {
    items.chunks(2).map(|pair| Reply::Array(pair.to_vec())).collect()
}

pub fn to_lua(lua: &Lua, reply: &Reply, protocol: Protocol) -> Result<Value> {
    let is_resp3 = protocol == Protocol::Resp3;
    match reply {
        Reply::Nil | Reply::NilArray => {
            Ok(if is_resp3 { Value::Nil } else { Value::Boolean(false) })
        }
        Reply::Status(text) => single(lua, "ok", &**text),
        Reply::Error(text) => single(lua, "err", &**text),
        Reply::Integer(number) => Ok(Value::Number(*number as f64)),
        Reply::Boolean(flag) => Ok(Value::Boolean(*flag)),
        Reply::Bulk(bytes)
        | Reply::Encoded(bytes)
        | Reply::BigNumber(bytes)
        | Reply::Formatted(_, bytes) => lua.create_string(bytes).map(Value::String),
        Reply::Verbatim(text) => lua.create_string(text).map(Value::String),
        Reply::Double(number) if is_resp3 => single(lua, "double", *number),
        Reply::Double(number) => lua.create_string(format_double(*number)).map(Value::String),
        Reply::Map(items) | Reply::Set(items) if is_resp3 => {
            let table = lua.create_table()?;
            let is_map = matches!(reply, Reply::Map(_));
            for entry in items.chunks(1 + usize::from(is_map)) {
                let value = entry
                    .get(1)
                    .map_or(Ok(Value::Boolean(true)), |it| to_lua(lua, it, protocol))?;
                table.raw_set(to_lua(lua, &entry[0], protocol)?, value)?;
            }
            single(lua, if is_map { "map" } else { "set" }, table)
        }
        Reply::Pairs(items) if is_resp3 => to_lua(lua, &in_pairs(items), protocol),
        Reply::MapOrPairs(items) if is_resp3 => to_lua(lua, &Reply::Map(items.clone()), protocol),
        Reply::MapOrPairs(items) => to_lua(lua, &in_pairs(items), protocol),
        Reply::Array(items)
        | Reply::Set(items)
        | Reply::Map(items)
        | Reply::Pairs(items)
        | Reply::Push(items)
        | Reply::Several(items) => {
            // One by one, since Rust can hold only so many of Lua's values at a time.
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            items
                .iter()
                .zip(1..)
                .try_for_each(|(item, at)| table.raw_set(at, to_lua(lua, item, protocol)?))?;
            Ok(Value::Table(table))
        }
    }
}

pub fn from_lua(value: &Value, protocol: Protocol) -> Result<Reply> {
    Converter { protocol, bytes_left: 2 * MAX_VALUE_BYTES }.value(value, 0)
}

/// A table that holds another many times over is far larger as a reply than in Lua.
struct Converter {
    protocol: Protocol,
    bytes_left: usize,
}

impl Converter {
    fn value(&mut self, value: &Value, depth: usize) -> Result<Reply> {
        let bytes = size_of::<Reply>() + value.as_string().map_or(0, |text| text.as_bytes().len());
        let left = self.bytes_left.checked_sub(bytes);
        self.bytes_left = left.ok_or_else(|| mlua::Error::runtime("its reply is too large"))?;
        Ok(match value {
            _ if depth >= MAX_DEPTH => Reply::error("ERR reached lua stack limit"),
            Value::Boolean(flag) if self.protocol == Protocol::Resp3 => Reply::Boolean(*flag),
            Value::Boolean(true) => Reply::Integer(1),
            // What Redis gives, on x86, for a number that no integer can hold.
            Value::Number(number) if number.is_nan() || *number >= i64::MAX as f64 => {
                Reply::Integer(i64::MIN)
            }
            Value::Integer(i64::MAX) => Reply::Integer(i64::MIN),
            Value::Integer(number) => Reply::Integer(*number),
            Value::Number(number) => Reply::Integer(*number as i64),
            Value::String(text) => Reply::text(text.as_bytes()),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ => Reply::Nil,
        })
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<Reply> {
        let mut items = Vec::new();
        for field in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            match (field, table.raw_get(field)?) {
                ("err" | "ok", value @ Value::String(_)) => {
                    self.value(&value, depth)?;
                    let text =
                        value.as_string().map(|text| text.to_string_lossy()).unwrap_or_default();
                    return Ok((if field == "ok" { Reply::Status } else { Reply::Error })(
                        text.into(),
                    ));
                }
                ("double", Value::Number(number)) => return Ok(Reply::Double(number)),
                ("double", Value::Integer(number)) => return Ok(Reply::Double(number as f64)),
                ("big_number", value @ Value::String(_)) => {
                    if let Reply::Bulk(digits) = self.value(&value, depth)? {
                        let one_line =
                            |byte: &u8| if b"\r\n".contains(byte) { b' ' } else { *byte };
                        return Ok(Reply::BigNumber(digits.iter().map(one_line).collect()));
                    }
                }
                ("verbatim_string", Value::Table(parts)) => {
                    let format = self.value(&parts.raw_get("format")?, depth)?;
                    let text = self.value(&parts.raw_get("string")?, depth)?;
                    if let (Reply::Bulk(format), Reply::Bulk(text)) = (format, text) {
                        let format = std::array::from_fn(|at| *format.get(at).unwrap_or(&b' '));
                        return Ok(Reply::Formatted(format, text));
                    }
                }
                ("map" | "set", Value::Table(entries)) => {
                    for entry in entries.pairs() {
                        let (key, value) = entry?;
                        items.push(self.value(&key, depth)?);
                        items.extend(
                            (field == "map").then(|| self.value(&value, depth)).transpose()?,
                        );
                    }
                    return Ok(if field == "map" { Reply::Map(items) } else { Reply::Set(items) });
                }
                _ => {}
            }
        }
        table
            .sequence_values()
            .map(|item| self.value(&item?, depth))
            .collect::<Result<_>>()
            .map(Reply::Array)
    }
}

fn single(lua: &Lua, key: &str, value: impl mlua::IntoLua) -> mlua::Result<Value> {
    lua.create_table_from([(key, value)]).map(|table: Table| Value::Table(table))
}
