//! `AUTH`, `HELLO` and `RESET`.

use bytes::Bytes;
use subtle::ConstantTimeEq;

use super::info::REDIS_VERSION;
use crate::commands::args::{Error, Result, excerpt, keyword};
use crate::resp::reply::{Protocol, Reply};
use crate::resp::request::parse_integer;
use crate::server::session::{ReplyMode, Session};

impl Session<'_> {
    pub fn authenticate(&mut self, credentials: &[Bytes]) -> Result<()> {
        let expected = self.server.config.password.as_ref();
        let (user, password) = match credentials {
            [_] if expected.is_none() => {
                return Err(Error::fixed(
                    "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
                ));
            }
            [password] => (&b"default"[..], password),
            [user, password] => (&user[..], password),
            _ => return Err(Error::SYNTAX),
        };
        if user != b"default" || !expected.is_none_or(|it| it.as_bytes().ct_eq(password).into()) {
            return Err(Error::fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.is_authenticated = true;
        Ok(())
    }

    pub fn hello(&mut self, args: &[Bytes]) -> Result {
        let protocol = match args.first().map(|version| parse_integer(version)) {
            None => self.client_options.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Error::fixed("ERR Protocol version is not an integer or out of range"));
            }
        };
        let mut options = args.get(1..).unwrap_or_default();
        let mut name = None;
        while let [word, rest @ ..] = options {
            options = match keyword(word).as_str() {
                "auth" if rest.len() >= 2 => self.authenticate(&rest[..2]).map(|()| &rest[2..])?,
                "setname" if !rest.is_empty() => {
                    name = rest.first();
                    &rest[1..]
                }
                _ => {
                    return Err(Error::new(format!(
                        "ERR Syntax error in HELLO option '{}'",
                        excerpt(word, 128)
                    )));
                }
            };
        }
        if !self.is_authenticated {
            return Err(Error::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            ));
        }
        name.map(|name| self.set_name(name)).transpose()?;
        self.client_options.protocol = protocol;
        let fields = [
            ("server", Reply::text("redis")),
            ("version", Reply::text(REDIS_VERSION)),
            ("proto", Reply::Integer(protocol.number())),
            ("id", Reply::Integer(self.id() as i64)),
            ("mode", Reply::text("standalone")),
            ("role", Reply::text("master")),
            ("modules", Reply::Array(Vec::new())),
        ];
        Ok(Reply::map(fields))
    }

    pub fn reset(&mut self) -> Reply {
        self.stop_listening();
        self.reply_mode = ReplyMode::On;
        self.queue = None;
        self.watches = Vec::new();
        self.database = 0;
        self.client_options.protocol = Protocol::Resp2;
        self.max_staleness = None;
        self.order = self.server.config.pipeline_order;
        self.is_authenticated = self.server.config.password.is_none();
        self.client.info().name.clear();
        Reply::Status("RESET".into())
    }
}
