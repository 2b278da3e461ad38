//! `CLIENT`.

use std::time::Duration;

use bytes::Bytes;

use crate::commands::args::{Error, Result, excerpt, keyword, subcommand};
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;
use crate::server::clients::ClientInfo;
use crate::server::session::Session;

const MAX_NAME_BYTES: usize = 1024;

fn printable(text: &[u8], what: &str) -> Result<String> {
    if text.len() > MAX_NAME_BYTES || !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into())
}

impl Session<'_> {
    pub fn set_name(&self, name: &[u8]) -> Result<()> {
        printable(name, "Client names").map(|name| self.describe(|info| info.name = name))
    }

    pub fn client(&mut self, args: &[Bytes]) -> Result {
        let known = [
            ("id", 0..=0),
            ("getname", 0..=0),
            ("setname", 1..=1),
            ("setinfo", 2..=2),
            ("info", 0..=0),
            ("list", 0..=0),
            ("staleness", 1..=1),
            ("order", 1..=1),
        ];
        Ok(match subcommand(args, &known)?.as_str() {
            "id" => Reply::Integer(self.id() as i64),
            "getname" => self.describe(|info| {
                if info.name.is_empty() { Reply::Nil } else { Reply::text(&info.name) }
            }),
            "setname" => self.set_name(&args[2]).map(|()| Reply::OK)?,
            "setinfo" => {
                let option = excerpt(&args[2], 128);
                let field: fn(&mut ClientInfo) -> &mut String = match keyword(&args[2]).as_str() {
                    "lib-name" => |info| &mut info.library_name,
                    "lib-ver" => |info| &mut info.library_version,
                    _ => return Err(Error::new(format!("ERR Unrecognized option '{option}'"))),
                };
                let value = printable(&args[3], &option)?;
                self.describe(|info| *field(info) = value);
                Reply::OK
            }
            "staleness" => {
                self.max_staleness = match (keyword(&args[2]).as_str(), parse_integer(&args[2])) {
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
                let order = keyword(&args[2]).parse();
                self.order = order.map_err(|_| Error::fixed("ERR give CONNECTION or KEY"))?;
                Reply::OK
            }
            "info" => Reply::Verbatim(self.describe(|info| info.line(self.id()))),
            _ => Reply::Verbatim(
                self.server.clients.lock().iter().map(|(id, info)| info.line(*id)).collect(),
            ),
        })
    }
}
