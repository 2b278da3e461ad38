//! Reads JSON straight into Lua's values, so that the script's limit on memory covers it.
//!
//! serde_json will not do here. Like cjson, this takes any bytes in a string, and `nan` and `inf`.

use mlua::{Error, Lua, Result, Value};

/// Redis allows 1,000, for which a thread's stack might not be enough.
pub const MAX_DEPTH: usize = 200;
/// A table whose metatable has this field is an array, even if it is empty.
pub const ARRAY_MARK: &str = "__is_cjson_array";

pub struct ReadSettings {
    pub max_depth: usize,
    /// Such as `nan`, `+1` and `01`.
    pub takes_invalid_numbers: bool,
    pub marks_arrays: bool,
}

enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

struct JsonReader<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    settings: ReadSettings,
    at: usize,
    /// Where the last token began, or where it went wrong.
    token_at: usize,
}

/// What is wrong with the text is a runtime error, in cjson's words.
pub fn read(lua: &Lua, text: &[u8], settings: ReadSettings) -> Result<Value> {
    if text.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut reader = JsonReader { lua, text, settings, at: 0, token_at: 0 };
    let first = reader.token()?;
    let value = reader.value(first, 0)?;
    match reader.token()? {
        Token::End => Ok(value),
        other => Err(reader.unexpected("the end", &other)),
    }
}

impl JsonReader<'_> {
    fn unexpected(&self, expected: &str, token: &Token) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        Error::runtime(format!(
            "Expected {expected} but found {found} at character {}",
            self.token_at + 1
        ))
    }

    fn take(&mut self, word: &[u8]) -> bool {
        let is_next = self.text[self.at..].starts_with(word);
        self.at += if is_next { word.len() } else { 0 };
        is_next
    }

    fn token(&mut self) -> Result<Token> {
        self.at += self.text[self.at..].iter().take_while(|it| b" \t\n\r".contains(it)).count();
        self.token_at = self.at;
        Ok(match self.text.get(self.at).copied() {
            None | Some(0) => Token::End,
            Some(mark) if b"{}[]:,".contains(&mark) && self.take(&[mark]) => Token::Mark(mark),
            _ if self.take(b"\"") => match self.string() {
                Ok(bytes) => Token::Scalar(Value::String(self.lua.create_string(bytes)?)),
                Err(problem) => {
                    self.token_at = self.at;
                    Token::Invalid(problem)
                }
            },
            _ if self.take(b"true") => Token::Scalar(Value::Boolean(true)),
            _ if self.take(b"false") => Token::Scalar(Value::Boolean(false)),
            _ if self.take(b"null") => Token::Scalar(Value::NULL),
            Some(first) => match self.number() {
                Some(_) if !self.settings.takes_invalid_numbers && !self.is_at_valid_number() => {
                    let is_like_one = first == b'-' || first.is_ascii_digit();
                    Token::Invalid(if is_like_one { "invalid number" } else { "invalid token" })
                }
                Some(number) => Token::Scalar(Value::Number(number)),
                None if b"+-".contains(&first) => Token::Invalid("invalid number"),
                None => Token::Invalid("invalid token"),
            },
        })
    }

    /// Whether the last token starts as JSON's numbers do.
    fn is_at_valid_number(&self) -> bool {
        let token = &self.text[self.token_at..];
        match token.strip_prefix(b"-").unwrap_or(token) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            digits => digits.first().is_some_and(u8::is_ascii_digit),
        }
    }

    /// The longest start of the text that is one, as with C's `strtod`.
    fn number(&mut self) -> Option<f64> {
        let rest = &self.text[self.at..];
        let length =
            rest.iter().take_while(|it| it.is_ascii_alphanumeric() || b"+-.".contains(it)).count();
        let word = str::from_utf8(&rest[..length]).ok().filter(|word| !word.starts_with('.'))?;
        // Only a short word is cut down, which keeps this linear.
        let mut lengths = [length].into_iter().chain((1..length.min(32)).rev());
        let (length, number) =
            lengths.find_map(|length| Some((length, word[..length].parse().ok()?)))?;
        self.at += length;
        Some(number)
    }

    /// From after its opening quote.
    fn string(&mut self) -> std::result::Result<Vec<u8>, &'static str> {
        let mut bytes = Vec::new();
        loop {
            match self.text[self.at..] {
                [] | [0, ..] => return Err("unexpected end of string"),
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let character = self.unicode_escape().ok_or("invalid unicode escape code")?;
                    bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
                }
                [b'\\', ref rest @ ..] => {
                    let position = b"\"\\/bfnrt".iter().position(|it| Some(it) == rest.first());
                    bytes.push(b"\"\\/\x08\x0c\n\r\t"[position.ok_or("invalid escape code")?]);
                    self.at += 2;
                }
                [byte, ..] => {
                    bytes.push(byte);
                    self.at += 1;
                }
            }
        }
        self.at += 1;
        Ok(bytes)
    }

    /// One escape, or two for a surrogate pair.
    fn unicode_escape(&mut self) -> Option<char> {
        let units = self.text[self.at..].chunks_exact(6).take(2).map_while(|escape| {
            let digits =
                escape.strip_prefix(b"\\u").filter(|it| it.iter().all(u8::is_ascii_hexdigit))?;
            u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
        });
        let character = char::decode_utf16(units).next()?.ok()?;
        self.at += 6 * character.len_utf16();
        Some(character)
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        let (closing, expected) = match token {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'{' | b'[') if depth == self.settings.max_depth => {
                let problem = format!(
                    "Found too many nested data structures ({}) at character {}",
                    depth + 1,
                    self.at
                );
                return Err(Error::runtime(problem));
            }
            Token::Mark(b'{') => (b'}', "comma or object end"),
            Token::Mark(b'[') => (b']', "comma or array end"),
            other => return Err(self.unexpected("value", &other)),
        };
        let table = self.lua.create_table()?;
        if closing == b']' && self.settings.marks_arrays {
            table.set_metatable(Some(self.lua.create_table_from([(ARRAY_MARK, true)])?))?;
        }
        let mut token = self.token()?;
        if matches!(token, Token::Mark(mark) if mark == closing) {
            return Ok(Value::Table(table));
        }
        for position in 1.. {
            let mut key = Value::Integer(position);
            if closing == b'}' {
                key = self.key(token)?;
                token = self.token()?;
            }
            table.raw_set(key, self.value(token, depth + 1)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == closing => break,
                other => return Err(self.unexpected(expected, &other)),
            };
        }
        Ok(Value::Table(table))
    }

    /// With the colon after it.
    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected("colon", &other)),
        }
    }
}
