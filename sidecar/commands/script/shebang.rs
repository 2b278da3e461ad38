//! The first line of a script or a library, such as `#!lua flags=no-writes`.

use crate::commands::args::{Error, Result, excerpt};

/// In the order in which Redis lists them. Only the first has a meaning here: the others lift
/// restrictions of Redis's that Pando does not have.
pub const FLAGS: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// A source that starts with `#!`.
struct Shebang<'a> {
    engine: &'a [u8],
    options: Vec<&'a [u8]>,
    /// From the line break on, so that its lines keep their numbers.
    code: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// `None` if the line has no end.
    fn parse(source: &'a [u8]) -> Option<Self> {
        let (line, code) = source.split_at(source.iter().position(|byte| *byte == b'\n')?);
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        Some(Self { engine: &words.next()?[2..], options: words.collect(), code })
    }
}

pub struct ScriptSource<'a> {
    pub code: &'a [u8],
    /// `None` if it has no shebang, and so leaves that to the command.
    pub may_write: Option<bool>,
}

impl<'a> ScriptSource<'a> {
    pub fn parse(source: &'a [u8]) -> Result<Self> {
        if !source.starts_with(b"#!") {
            return Ok(Self { code: source, may_write: None });
        }
        let bad = |problem: &str, text| Error::new(format!("ERR {problem}{}", excerpt(text, 128)));
        let Shebang { engine, options, code } =
            Shebang::parse(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
        if engine != b"lua" {
            return Err(bad("Unexpected engine in script shebang: #!", engine));
        }
        let mut may_write = true;
        for option in options {
            let flags = option.strip_prefix(b"flags=");
            let flags = flags.ok_or_else(|| bad("Unknown lua shebang option: ", option))?;
            for flag in flags.split(|byte| *byte == b',').filter(|_| !flags.is_empty()) {
                if !FLAGS.iter().any(|known| known.as_bytes() == flag) {
                    return Err(bad("Unexpected flag in script shebang: ", flag));
                }
                may_write &= flag != b"no-writes";
            }
        }
        Ok(Self { code, may_write: Some(may_write) })
    }
}

pub struct LibrarySource<'a> {
    pub name: &'a str,
    pub code: &'a [u8],
}

impl<'a> LibrarySource<'a> {
    pub fn parse(source: &'a [u8]) -> Result<Self> {
        if !source.starts_with(b"#!") {
            return Err(Error::fixed("ERR Missing library metadata"));
        }
        let Shebang { engine, options, code } =
            Shebang::parse(source).ok_or(Error::fixed("ERR Invalid library metadata"))?;
        let mut name = None;
        for option in options {
            let value = option.split_at_checked(5).filter(|it| it.0.eq_ignore_ascii_case(b"name="));
            let Some((_, value)) = value else {
                let option = excerpt(option, 128);
                return Err(Error::new(format!("ERR Invalid metadata value given: {option}")));
            };
            if name.replace(value).is_some() {
                return Err(Error::fixed(
                    "ERR Invalid metadata value, name argument was given multiple times",
                ));
            }
        }
        let name = name.ok_or(Error::fixed("ERR Library name was not given"))?;
        let name = match name {
            [b'"', quoted @ .., b'"'] | [b'\'', quoted @ .., b'\''] => quoted,
            bare => bare,
        };
        let is_sound = |name: &&str| {
            !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        };
        let name = str::from_utf8(name).ok().filter(is_sound).ok_or(Error::fixed(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at \
             least one character long",
        ))?;
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(Error::new(format!("ERR Engine '{}' not found", excerpt(engine, 128))));
        }
        Ok(Self { name, code })
    }
}
