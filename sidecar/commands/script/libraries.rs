//! All of a deployment's libraries of functions, which are stored together in one key.

use std::collections::BTreeSet;

use bytes::Bytes;
use pando::glob;
use pando::protocol::ids::Key;

use super::functions::{Function, Library};
use crate::commands::args::{Error, Result};
use crate::commands::db::system_key;
use crate::resp::reply::Reply;

pub const MAX_LIBRARIES_BYTES: usize = 4 << 20;

pub fn libraries_key() -> Key {
    system_key("functions")
}

#[derive(Default)]
pub struct Libraries(Vec<Library>);

impl Libraries {
    /// Empty data holds none.
    pub fn decode(data: &[u8]) -> Result<Self> {
        if data.is_empty() {
            return Ok(Self::default());
        }
        let unreadable = |_| Error::fixed("ERR the functions were stored by a newer release");
        postcard::from_bytes(data).map(Self).map_err(unreadable)
    }

    pub fn encode(&self) -> Result<Bytes> {
        let data = postcard::to_stdvec(&self.0).expect("libraries always serialise");
        match data.len() {
            _ if self.0.is_empty() => Ok(Bytes::new()),
            ..=MAX_LIBRARIES_BYTES => Ok(data.into()),
            _ => Err(Error::fixed("ERR all libraries together may hold at most 4 MiB")),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|library| library.name == name)
    }

    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|library| &library.source[..])
    }

    fn functions(&self) -> impl Iterator<Item = (&Library, &Function)> {
        self.0.iter().flat_map(|library| library.functions.iter().map(move |it| (library, it)))
    }

    /// As in Redis, the letter case of a function's name does not count.
    pub fn find(&self, name: &[u8]) -> Option<(&Library, &Function)> {
        self.functions().find(|(_, function)| name.eq_ignore_ascii_case(function.name.as_bytes()))
    }

    /// Each replaces any of the same name. After an error this must not be stored.
    pub fn insert(&mut self, new: Vec<Library>) -> Result<()> {
        let replaced = BTreeSet::from_iter(new.iter().map(|library| &library.name));
        self.0.retain(|library| !replaced.contains(&library.name));
        self.0.extend(new);
        let mut names = BTreeSet::new();
        match self.functions().find(|(_, it)| !names.insert(it.name.to_ascii_lowercase())) {
            Some((_, it)) => Err(Error::new(format!("ERR Function {} already exists", it.name))),
            None => Ok(()),
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> Result<()> {
        let position = self.0.iter().position(|library| library.name.as_bytes() == name);
        self.0.remove(position.ok_or(Error::fixed("ERR Library not found"))?);
        Ok(())
    }

    /// The reply to `FUNCTION LIST`.
    pub fn list(&self, pattern: Option<&[u8]>, with_code: bool) -> Reply {
        let describe = |function: &Function| {
            let flags = function.flags.iter().map(|flag| Reply::Status(flag.clone().into()));
            Reply::map([
                ("name", Reply::text(&function.name)),
                ("description", function.description.clone().into()),
                ("flags", Reply::Set(flags.collect())),
            ])
        };
        let pattern = pattern.map(<[u8]>::to_ascii_lowercase);
        let wanted = self.0.iter().filter(|library| {
            pattern
                .as_ref()
                .is_none_or(|it| glob::matches(it, library.name.to_ascii_lowercase().as_bytes()))
        });
        let described = wanted.map(|library| {
            let fields = [
                ("library_name", Reply::text(&library.name)),
                ("engine", Reply::text("LUA")),
                ("functions", library.functions.iter().map(describe).collect()),
            ];
            let code = with_code.then(|| ("library_code", Reply::Bulk(library.source.clone())));
            Reply::map(fields.into_iter().chain(code))
        });
        described.collect()
    }

    /// The reply to `FUNCTION STATS`.
    pub fn stats(&self) -> Reply {
        let counts = [
            ("libraries_count", self.0.len().into()),
            ("functions_count", self.functions().count().into()),
        ];
        Reply::map([
            ("running_script", Reply::Nil),
            ("engines", Reply::map([("LUA", Reply::map(counts))])),
        ])
    }
}
