//! What one connection's requests mean.

use bytes::Bytes;
use pando::protocol::{Command, Key};

use crate::commands::{Error, Run, SessionCommand, Setting, lookup};
use crate::resp::Reply;

pub struct Session {
    pub setting: Setting,
}

pub enum Action {
    Reply(Reply),
    Submit(Key, Command),
    /// Reply, and take no more requests.
    Close(Reply),
}

impl Session {
    pub fn handle(&mut self, args: Vec<Bytes>) -> Action {
        // A web page can make a browser post commands to a local port.
        if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
            return Action::Close(Reply::error(
                "ERR this port speaks the Redis protocol, not HTTP",
            ));
        }
        self.dispatch(args).unwrap_or_else(|error| Action::Reply(error.into()))
    }

    fn dispatch(&mut self, args: Vec<Bytes>) -> Result<Action, Error> {
        let spec = lookup(&args)?;
        Ok(match (spec.run, &args[1..]) {
            (Run::Data(_), _) => match <[Key; 1]>::try_from(spec.keys_of(0, &args)?) {
                Ok([key]) => Action::Submit(key, self.setting.command(spec, args)),
                Err(_) => {
                    return Err(Error::fixed("ERR commands on several keys are not supported"));
                }
            },
            (Run::Session(SessionCommand::Quit), _) => Action::Close(Reply::OK),
            (Run::Session(SessionCommand::Ping), []) => Action::Reply(Reply::Status("PONG".into())),
            (Run::Session(_), [text]) => Action::Reply(Reply::Bulk(text.clone())),
            (Run::Session(_), _) => return Err(Error::arity(spec.name)),
        })
    }
}
