//! `cjson`. Each function returns its result, or else nothing and what went wrong. Its second
//! argument is the prelude's table of settings.

use mlua::{Error, Function, Lua, LuaString, Result, Table, Value};
use pando::protocol::limits::MAX_VALUE_BYTES;

use super::json_reader::{self, ARRAY_MARK, MAX_DEPTH, ReadSettings};
use super::library::check_time;

type JsonResult = Result<(Value, Option<String>)>;

fn caught(result: Result<Value>) -> JsonResult {
    match result {
        Err(Error::RuntimeError(problem)) => Ok((Value::Nil, Some(problem))),
        result => result.map(|value| (value, None)),
    }
}

pub fn decode(lua: &Lua, (text, settings): (LuaString, Table)) -> JsonResult {
    let settings = ReadSettings {
        max_depth: MAX_DEPTH.min(settings.get("decode_max_depth")?),
        takes_invalid_numbers: settings.get("decode_invalid_numbers")?,
        marks_arrays: settings.get("decode_array_with_array_mt")?,
    };
    caught(json_reader::read(lua, &text.as_bytes(), settings))
}

pub fn encode(lua: &Lua, (value, settings): (Value, Table)) -> JsonResult {
    let max_depth = MAX_DEPTH.min(settings.get("encode_max_depth")?);
    let precision = settings.get("encode_number_precision")?;
    let mut writer = JsonWriter { lua, settings, max_depth, precision, out: Vec::new() };
    caught(writer.value(&value, 0).and_then(|()| lua.create_string(writer.out)).map(Value::String))
}

fn cannot_serialise(what: &str, why: &str) -> Error {
    Error::runtime(format!("Cannot serialise {what}: {why}"))
}

struct JsonWriter<'a> {
    lua: &'a Lua,
    settings: Table,
    max_depth: usize,
    precision: u8,
    out: Vec<u8>,
}

impl JsonWriter<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            _ if self.out.len() > MAX_VALUE_BYTES => {
                return Err(cannot_serialise("table", "too large"));
            }
            Value::Nil | Value::LightUserData(_) => self.out.extend(b"null"),
            Value::Boolean(flag) => self.out.extend(flag.to_string().bytes()),
            Value::Number(_) | Value::Integer(_) => self.number(value)?,
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Table(table) => self.table(table, depth + 1)?,
            other => return Err(cannot_serialise(other.type_name(), "type not supported")),
        }
        Ok(())
    }

    fn number(&mut self, number: &Value) -> Result<()> {
        if let Value::Number(invalid) = number
            && !invalid.is_finite()
        {
            let spelling = match self.settings.get("encode_invalid_numbers")? {
                Value::Boolean(false) => {
                    return Err(cannot_serialise("number", "must not be NaN or Inf"));
                }
                Value::Boolean(true) => invalid.to_string().to_lowercase(),
                _ => "null".into(),
            };
            self.out.extend(spelling.bytes());
            return Ok(());
        }
        let text: Option<LuaString> = match self.precision {
            // Lua's own spelling has that many digits.
            14 => self.lua.coerce_string(number.clone())?,
            digits => {
                self.settings.get::<Function>("format")?.call((format!("%.{digits}g"), number))?
            }
        };
        text.inspect(|text| self.out.extend_from_slice(&text.as_bytes()));
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        let out = &mut self.out;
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

    /// The length, if the table is to be written as an array.
    fn array_length(&self, table: &Table) -> Result<Option<usize>> {
        if table.metatable().is_some_and(|it| it.raw_get(ARRAY_MARK).unwrap_or(false)) {
            return Ok(Some(table.raw_len()));
        }
        let mut length = 0;
        let mut count = 0;
        for entry in table.pairs::<Value, Value>() {
            let Value::Integer(position @ 1..) = entry?.0 else { return Ok(None) };
            length = length.max(position as usize);
            count += 1;
        }
        if length > count {
            let ratio: usize = self.settings.get("sparse_ratio")?;
            if ratio > 0 && length > ratio * count && length > self.settings.get("sparse_safe")? {
                return match self.settings.get("converts_sparse")? {
                    true => Ok(None),
                    false => Err(cannot_serialise("table", "excessively sparse array")),
                };
            }
        }
        Ok((length > 0).then_some(length))
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.max_depth {
            return Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        check_time(self.lua)?;
        let length = self.array_length(table)?;
        self.out.push(if length.is_some() { b'[' } else { b'{' });
        for position in 1..=length.unwrap_or(0) {
            self.value(&table.raw_get(position)?, depth)?;
            self.out.push(b',');
        }
        for entry in table.pairs::<Value, Value>().take_while(|_| length.is_none()) {
            let (key, value) = entry?;
            let kind = key.type_name();
            let key = self.lua.coerce_string(key)?;
            let key =
                key.ok_or_else(|| cannot_serialise(kind, "table key must be a number or string"))?;
            self.string(&key.as_bytes());
            self.out.push(b':');
            self.value(&value, depth)?;
            self.out.push(b',');
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(if length.is_some() { b']' } else { b'}' });
        Ok(())
    }
}
