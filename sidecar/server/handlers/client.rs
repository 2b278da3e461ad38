//! `CLIENT`. It sees the clients of this sidecar only.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexSet;

use crate::commands::args::{
    Error, MANY, Result, Subcommands, at_least, excerpt, help, integer, keyword, subcommand,
};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;
use crate::server::action::Action;
use crate::server::clients::{Client, ClientInfo};
use crate::server::session::{ReplyMode, Session};

const MAX_NAME_BYTES: usize = 1024;

const SUBCOMMANDS: &Subcommands = &[
    ("id", 0..=0),
    ("getname", 0..=0),
    ("setname", 1..=1),
    ("setinfo", 2..=2),
    ("info", 0..=0),
    ("list", 0..=MANY),
    ("kill", 1..=MANY),
    ("unblock", 1..=2),
    ("reply", 1..=1),
    ("tracking", 1..=MANY),
    ("caching", 1..=1),
    ("getredir", 0..=0),
    ("trackinginfo", 0..=0),
    ("no-evict", 1..=1),
    ("no-touch", 1..=1),
    ("pause", 1..=2),
    ("unpause", 0..=0),
    ("staleness", 1..=1),
    ("order", 1..=1),
    ("help", 0..=0),
];

const HELP: &[&str] = &[
    "ID | INFO | GETNAME | SETNAME name | SETINFO LIB-NAME|LIB-VER value",
    "LIST [TYPE NORMAL|PUBSUB] [ID id [id ...]]",
    "KILL ip:port",
    "KILL [ID id] [TYPE NORMAL|PUBSUB] [USER user] [ADDR ip:port] [LADDR ip:port] [SKIPME YES|NO] [MAXAGE seconds]",
    "UNBLOCK id [TIMEOUT|ERROR]",
    "REPLY ON|OFF|SKIP",
    "TRACKING ON|OFF [REDIRECT id] [BCAST] [PREFIX prefix ...] [OPTIN] [OPTOUT]",
    "CACHING YES|NO | GETREDIR | TRACKINGINFO",
    "NO-EVICT ON|OFF | NO-TOUCH ON|OFF",
    "STALENESS milliseconds|DEFAULT",
    "ORDER CONNECTION|KEY",
];

type ClientFilter = Box<dyn Fn(&Client) -> bool>;

fn printable(text: &[u8], what: &str) -> Result<String> {
    if text.len() > MAX_NAME_BYTES || !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into())
}

fn of_type(name: &Bytes) -> Result<ClientFilter> {
    Ok(match keyword(name).as_str() {
        "normal" => Box::new(|client| !client.info().is_subscriber()),
        "pubsub" => Box::new(|client| client.info().is_subscriber()),
        "master" | "replica" | "slave" => Box::new(|_| false),
        _ => return Err(Error::new(format!("ERR Unknown client type '{}'", excerpt(name, 128)))),
    })
}

fn kill_filter(option: &str, value: &Bytes) -> Result<ClientFilter> {
    let text = value.clone();
    Ok(match option {
        "id" => {
            let id = at_least(1, value, Error::fixed("ERR client-id should be greater than 0"))?;
            Box::new(move |client| client.id == id as u64)
        }
        "type" => of_type(value)?,
        "addr" => Box::new(move |client| client.addresses.remote.to_string() == text),
        "laddr" => Box::new(move |client| client.addresses.local.to_string() == text),
        "user" if value == "default" => Box::new(|_| true),
        "user" => return Err(Error::new(format!("ERR No such user '{}'", excerpt(value, 128)))),
        "maxage" => {
            integer(value)
                .map_err(|_| Error::fixed("ERR maxage is not an integer or out of range"))?;
            let age = at_least(1, value, Error::fixed("ERR maxage should be greater than 0"))?;
            Box::new(move |client| client.since.elapsed().as_secs() >= age as u64)
        }
        _ => return Err(Error::SYNTAX),
    })
}

impl<'a> Session<'a> {
    pub fn set_name(&self, name: &[u8]) -> Result<()> {
        printable(name, "Client names").map(|name| self.client.info().name = name)
    }

    pub fn client_command(&mut self, args: &[Bytes]) -> Result<Action<'a>> {
        let name = subcommand(args, SUBCOMMANDS)?;
        let word = args.get(2).map(keyword).unwrap_or_default();
        Ok(Action::Reply(match name.as_str() {
            "id" => Reply::Integer(self.id() as i64),
            "getname" => match &self.client.info().name {
                name if name.is_empty() => Reply::Nil,
                name => Reply::text(name),
            },
            "setname" => self.set_name(&args[2]).map(|()| Reply::OK)?,
            "setinfo" => self.set_library(&args[2], &args[3])?,
            "info" => Reply::Verbatim(self.client.line()),
            "list" => {
                Reply::Verbatim(self.listed(&args[2..])?.iter().map(|it| it.line()).collect())
            }
            "kill" => return self.kill(&args[2..]),
            "unblock" => self.unblock(&args[2..])?,
            "reply" => {
                self.reply_mode = match (word.as_str(), self.reply_mode) {
                    ("on", _) => ReplyMode::On,
                    ("off", _) | ("skip", ReplyMode::Off) => ReplyMode::Off,
                    ("skip", _) => ReplyMode::SkipNext,
                    _ => return Err(Error::SYNTAX),
                };
                Reply::OK
            }
            "tracking" => return self.set_tracking(&word, &args[3..]),
            "caching" => self.set_caching(&word)?,
            "getredir" => self.redirect(),
            "trackinginfo" => self.describe_tracking(),
            // No client is ever evicted, and no read changes a key's idle time.
            "no-evict" | "no-touch" if matches!(word.as_str(), "on" | "off") => Reply::OK,
            "no-evict" | "no-touch" => return Err(Error::SYNTAX),
            "pause" | "unpause" => {
                return Err(Error::fixed(
                    "ERR Pando cannot pause clients, since those of other sidecars would go on",
                ));
            }
            "staleness" => {
                self.max_staleness = match (word.as_str(), parse_integer(&args[2])) {
                    ("default", _) => None,
                    (_, Some(ms @ 0..=86_400_000)) => Some(Duration::from_millis(ms as u64)),
                    _ => {
                        return Err(Error::fixed(
                            "ERR give milliseconds from 0 to 86400000, or DEFAULT",
                        ));
                    }
                };
                Reply::OK
            }
            "order" => {
                self.order =
                    word.parse().map_err(|_| Error::fixed("ERR give CONNECTION or KEY"))?;
                Reply::OK
            }
            _ => help("CLIENT", HELP),
        }))
    }

    fn set_library(&self, option: &Bytes, value: &[u8]) -> Result {
        let shown = excerpt(option, 128);
        let field: fn(&mut ClientInfo) -> &mut String = match keyword(option).as_str() {
            "lib-name" => |info| &mut info.library_name,
            "lib-ver" => |info| &mut info.library_version,
            _ => return Err(Error::new(format!("ERR Unrecognized option '{shown}'"))),
        };
        *field(&mut self.client.info()) = printable(value, &shown)?;
        Ok(Reply::OK)
    }

    fn listed(&self, options: &[Bytes]) -> Result<Vec<Arc<Client>>> {
        let clients = &self.server.clients;
        match options {
            [] => Ok(clients.all()),
            [word, name] if keyword(word) == "type" => {
                let is_wanted = of_type(name)?;
                Ok(clients.all().into_iter().filter(|client| is_wanted(client)).collect())
            }
            [word, ids @ ..] if keyword(word) == "id" && !ids.is_empty() => {
                let ids: Option<Vec<i64>> = ids.iter().map(|id| parse_integer(id)).collect();
                let ids =
                    IndexSet::<i64>::from_iter(ids.ok_or(Error::fixed("ERR Invalid client ID"))?);
                Ok(ids.into_iter().filter_map(|id| clients.get(id as u64)).collect())
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn kill(&self, options: &[Bytes]) -> Result<Action<'a>> {
        let mut filters = BTreeMap::new();
        let mut spares_self = options.len() > 1;
        for option in options.chunks(2) {
            match (keyword(&option[0]), option.get(1)) {
                _ if options.len() == 1 => {
                    _ = filters.insert("addr".into(), kill_filter("addr", &option[0])?)
                }
                (_, None) => return Err(Error::SYNTAX),
                (name, Some(value)) if name == "skipme" => {
                    spares_self = match keyword(value).as_str() {
                        "yes" => true,
                        "no" => false,
                        _ => return Err(Error::SYNTAX),
                    }
                }
                (name, Some(value)) => _ = filters.insert(name.clone(), kill_filter(&name, value)?),
            }
        }
        let mut doomed = self.server.clients.all();
        doomed.retain(|client| {
            filters.values().all(|matches| matches(client))
                && !(spares_self && client.id == self.id())
        });
        let reply = match options {
            [_] if doomed.is_empty() => return Err(Error::fixed("ERR No such client")),
            [_] => Reply::OK,
            _ => doomed.len().into(),
        };
        let (own, others): (Vec<_>, Vec<_>) = doomed.iter().partition(|it| it.id == self.id());
        for client in others {
            self.server.clients.lock().remove(&client.id);
            client.killed.cancel();
        }
        Ok(if own.is_empty() { Action::Reply(reply) } else { Action::Close(reply) })
    }

    fn unblock(&self, args: &[Bytes]) -> Result {
        let fails = match args.get(1).map(keyword).as_deref() {
            None | Some("timeout") => false,
            Some("error") => true,
            _ => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        };
        let client = self.server.clients.get(integer(&args[0])? as u64);
        let Some(wait) = client.and_then(|client| client.info().wait.take()) else {
            return Ok(false.into());
        };
        wait.fails.store(fails, Ordering::Relaxed);
        wait.stop.cancel();
        Ok(true.into())
    }
}
