//! `FUNCTION`, and finding the function for an `FCALL`.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use pando::protocol::command::failure::Failure;
use tokio::task::spawn_blocking;

use crate::commands::args::{
    Error, MANY, Result, Subcommands, excerpt, help, is_flush_mode, keyword, subcommand,
};
use crate::commands::script::functions::Library;
use crate::commands::script::libraries::{Libraries, MAX_LIBRARIES_BYTES, libraries_key};
use crate::commands::script::shebang::LibrarySource;
use crate::rdb::error::RdbError;
use crate::rdb::payload::{read_libraries, write_libraries};
use crate::resp::reply::Reply;
use crate::server::action::{Action, Task, TaskKind};
use crate::server::session::{LibrariesRead, Session};
use crate::server::state::Server;

const SUBCOMMANDS: &Subcommands = &[
    ("load", 1..=MANY),
    ("delete", 1..=1),
    ("flush", 0..=MANY),
    ("restore", 1..=MANY),
    ("list", 0..=MANY),
    ("dump", 0..=0),
    ("stats", 0..=0),
    ("kill", 0..=0),
    ("help", 0..=0),
];

const HELP: &[&str] = &[
    "LOAD [REPLACE] code",
    "DELETE library",
    "FLUSH [ASYNC|SYNC]",
    "LIST [LIBRARYNAME pattern] [WITHCODE]",
    "DUMP",
    "RESTORE payload [FLUSH|APPEND|REPLACE]",
    "STATS",
    "KILL",
];

type Answer = std::result::Result<Reply, Failure>;

async fn read(server: &Server) -> std::result::Result<Result<Libraries>, Failure> {
    Ok(Libraries::decode(&server.read_system_key(&libraries_key()).await?.0))
}

async fn update(
    server: &Server,
    reply: Reply,
    change: impl Fn(&mut Libraries) -> Result<()>,
) -> Answer {
    let update = |data: &Bytes| {
        let mut libraries = Libraries::decode(data)?;
        change(&mut libraries).and_then(|()| libraries.encode())
    };
    Ok(server
        .update_system_key(&libraries_key(), update)
        .await?
        .map_or_else(Reply::from, |_| reply))
}

/// Off the threads that serve sockets, since each may run for a second.
async fn load_all(sources: Vec<Bytes>) -> Result<Vec<Library>> {
    let load = move || sources.iter().map(|source| Library::load(source)).collect();
    spawn_blocking(load).await.expect("a panic stops the process")
}

async fn load(server: &Server, source: Bytes, replaces: bool) -> Answer {
    let name = match LibrarySource::parse(&source) {
        Ok(parsed) => parsed.name.to_owned(),
        Err(error) => return Ok(error.into()),
    };
    let library = load_all(vec![source]).await;
    let add = |libraries: &mut Libraries| match libraries.has(&name) && !replaces {
        true => Err(Error::new(format!("ERR Library '{name}' already exists"))),
        false => libraries.insert(library.clone()?),
    };
    update(server, Reply::text(&name), add).await
}

async fn restore(server: &Server, sources: Vec<Bytes>, policy: String) -> Answer {
    let restored = match load_all(sources).await {
        Ok(restored) => restored,
        Err(error) => return Ok(error.into()),
    };
    let add = |libraries: &mut Libraries| {
        if policy == "flush" {
            *libraries = Libraries::default();
        }
        match restored.iter().find(|it| policy == "append" && libraries.has(&it.name)) {
            Some(it) => Err(Error::new(format!("ERR Library {} already exists", it.name))),
            None => libraries.insert(restored.clone()),
        }
    };
    update(server, Reply::OK, add).await
}

fn sources_in(payload: &[u8]) -> Result<Vec<Bytes>> {
    read_libraries(payload, MAX_LIBRARIES_BYTES as u64).map_err(|error| match error {
        RdbError::WrongChecksum | RdbError::UnknownVersion(_) => {
            Error::fixed("ERR DUMP payload version or checksum are wrong")
        }
        RdbError::UnknownType(_) => Error::fixed("ERR given type is not a function"),
        other => Error::new(format!("ERR failed loading the given functions payload: {other}")),
    })
}

/// The pattern of `LIBRARYNAME`, and whether `WITHCODE` was given.
fn list_options(options: &[Bytes]) -> Result<(Option<Bytes>, bool)> {
    let mut pattern = None;
    let mut with_code = false;
    let mut rest = options.iter();
    while let Some(word) = rest.next() {
        match keyword(word).as_str() {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                let given =
                    rest.next().ok_or(Error::fixed("ERR library name argument was not given"))?;
                pattern = Some(given.clone());
            }
            _ => return Err(Error::new(format!("ERR Unknown argument {}", excerpt(word, 128)))),
        }
    }
    Ok((pattern, with_code))
}

impl<'a> Session<'a> {
    pub fn function_command(&mut self, args: &[Bytes]) -> Result<Action<'a>> {
        let server: &Server = self.server;
        self.libraries = None;
        let kind = TaskKind::WritesAnyKey;
        Ok(match (subcommand(args, SUBCOMMANDS)?.as_str(), &args[2..]) {
            ("load", [options @ .., source]) => {
                if let Some(other) = options.iter().find(|word| keyword(word) != "replace") {
                    return Err(Error::new(format!(
                        "ERR Unknown option given: {}",
                        excerpt(other, 128)
                    )));
                }
                self.task(kind, load(server, source.clone(), !options.is_empty()))
            }
            ("delete", [name]) => {
                let name = name.clone();
                self.task(kind, update(server, Reply::OK, move |libraries| libraries.remove(&name)))
            }
            ("flush", [_, _, ..]) | ("restore", [_, _, _, ..]) => {
                return Err(Error::new(format!(
                    "ERR unknown subcommand or wrong number of arguments for '{}'. Try FUNCTION HELP.",
                    excerpt(&args[1], 128)
                )));
            }
            ("flush", options) if is_flush_mode(options) => {
                self.task(kind, restore(server, Vec::new(), "flush".into()))
            }
            ("flush", _) => {
                return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
            }
            ("restore", [payload, policy @ ..]) => {
                let policy = policy.first().map_or("append".into(), keyword);
                if !["append", "replace", "flush"].contains(&policy.as_str()) {
                    return Err(Error::fixed(
                        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
                    ));
                }
                self.task(kind, restore(server, sources_in(payload)?, policy))
            }
            ("list", options) => {
                let (pattern, with_code) = list_options(options)?;
                self.describe_libraries(move |all| all.list(pattern.as_deref(), with_code))
            }
            ("dump", _) => {
                self.describe_libraries(|all| Reply::text(write_libraries(all.sources())))
            }
            ("stats", _) => self.describe_libraries(Libraries::stats),
            ("kill", _) => return Err(Error::NOT_BUSY),
            _ => Action::Reply(help("FUNCTION", HELP)),
        })
    }

    fn describe_libraries(&self, describe: impl Fn(&Libraries) -> Reply + Send + 'a) -> Action<'a> {
        let server: &Server = self.server;
        self.task(TaskKind::ReadsAnyKey, async move {
            Ok(read(server).await?.map_or_else(Reply::from, |libraries| describe(&libraries)))
        })
    }

    /// A call must see every `FUNCTION LOAD` that was answered before it was sent. So the libraries
    /// are read first, once for all the requests that have arrived. `None` if that has been done.
    pub fn read_libraries_first(&mut self) -> Option<Task<'a>> {
        if self.libraries.as_ref().is_some_and(|read| self.request_end <= read.covers_input) {
            return None;
        }
        let server: &Server = self.server;
        let result = Arc::new(OnceLock::new());
        self.libraries =
            Some(LibrariesRead { covers_input: self.input_end, result: result.clone() });
        let work = async move {
            let failed = |_| Err(Error::new(Failure::TooSlow.to_string()));
            result.set(read(server).await.unwrap_or_else(failed)).ok();
            Ok(Bytes::new())
        };
        Some(Task { kind: TaskKind::ReadsAnyKey, work: Box::pin(work) })
    }

    /// Puts the function's library in place of its name. Returns whether there is such a function; if
    /// not, running the command gives the error.
    pub fn resolve_function(&self, args: &mut [Bytes]) -> Result<bool> {
        let read = self.libraries.as_ref().and_then(|read| read.result.get());
        let libraries =
            read.expect("the request has waited for them").as_ref().map_err(Error::clone)?;
        let Some((library, function)) = libraries.find(&args[1]) else {
            args[1] = Bytes::new();
            return Ok(false);
        };
        args[1] = library.pack_call(function);
        self.server.scripts.remember(&args[1]);
        if !function.may_write() {
            args[0] = "fcall_ro".into();
        }
        Ok(true)
    }
}
