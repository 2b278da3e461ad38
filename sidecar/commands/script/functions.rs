//! Functions. A call carries its library's source, and each run of it runs the library first.

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::pages::view::PageView;
use serde::{Deserialize, Serialize};

use super::run::{Callable, Code, OUT_OF_TIME, Outcome, READ_ONLY_CALL, run, split_keys};
use super::sandbox::Origin;
use super::shebang::{FLAGS, LibrarySource};
use crate::commands::args::{Error, Result};
use crate::commands::db::Db;
use crate::commands::loaded::StorageLimits;
use crate::resp::reply::Reply;
use crate::resp::request::parse_integer;

/// This shape is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Library {
    pub name: String,
    pub source: Bytes,
    pub functions: Vec<Function>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    pub description: Option<Bytes>,
    pub flags: Vec<String>,
}

impl Function {
    pub fn may_write(&self) -> bool {
        self.flags.iter().all(|flag| flag != FLAGS[0])
    }

    /// From what `register.lua` lists of it.
    fn of(registered: Reply) -> Option<Self> {
        let Reply::Array(parts) = registered else { return None };
        let [Reply::Bulk(name), description, given @ ..] = &parts[..] else { return None };
        let flags = FLAGS.into_iter().filter(|flag| given.contains(&Reply::text(flag)));
        Some(Self {
            name: String::from_utf8_lossy(name).into(),
            description: if let Reply::Bulk(text) = description {
                Some(text.clone())
            } else {
                None
            },
            flags: flags.map(String::from).collect(),
        })
    }
}

impl Library {
    /// Runs the source to learn its functions, which may take up to a second.
    pub fn load(source: &[u8]) -> Result<Self> {
        let LibrarySource { name, code } = LibrarySource::parse(source)?;
        let limits = StorageLimits { max_value_bytes: 0, may_page: false };
        let mut db = Db::new(0, wall_clock(), limits, PageView::default());
        let code = Code { origin: Origin::Library, text: code, function: None };
        let callable = Callable { find: |_| None, may_write: false };
        let failed = |cause: &str| Error::new(format!("ERR Error registering functions: {cause}"));
        let functions = match run(&mut db, code, [&[], &[]], callable) {
            Ok(Outcome { reply: Reply::Array(functions), .. }) if !functions.is_empty() => {
                functions
            }
            Ok(Outcome { reply: Reply::Error(message), .. }) => return Err(failed(&message)),
            Ok(_) => return Err(Error::fixed("ERR No functions registered")),
            Err(error) if error == OUT_OF_TIME => return Err(failed("ERR FUNCTION LOAD timeout")),
            Err(error) => return Err(error),
        };
        Ok(Self {
            name: name.into(),
            source: Bytes::copy_from_slice(source),
            functions: functions.into_iter().filter_map(Function::of).collect(),
        })
    }

    /// What the sidecar puts in place of the function's name in `FCALL`.
    pub fn pack_call(&self, function: &Function) -> Bytes {
        let call = (&function.name, function.may_write(), &self.source);
        postcard::to_stdvec(&call).expect("a call always serialises").into()
    }
}

/// The first argument is from [`Library::pack_call`], or empty if there is no such function.
pub(super) fn call(db: &mut Db, args: &[Bytes], mut callable: Callable) -> Result {
    let (name, may_write, source): (&str, bool, &[u8]) =
        postcard::from_bytes(&args[1]).map_err(|_| Error::fixed("ERR Function not found"))?;
    let count = parse_integer(&args[2]).ok_or(Error::fixed("ERR Bad number of keys provided"))?;
    let inputs = split_keys(count, &args[3..])?;
    if may_write && !callable.may_write {
        return Err(READ_ONLY_CALL);
    }
    callable.may_write = may_write;
    let text = LibrarySource::parse(source)?.code;
    let code = Code { origin: Origin::Library, text, function: Some(name) };
    run(db, code, inputs, callable)?.into_reply(Origin::Library, || name.into())
}
