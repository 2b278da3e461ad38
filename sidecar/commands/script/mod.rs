//! Lua scripts and functions.
//!
//! | module | job |
//! |---|---|
//! | this one, [`functions`] | the commands |
//! | [`libraries`] | all the functions that a deployment has |
//! | [`shebang`] | the first line of a script or library |
//! | `run` | one run in a new interpreter, with limits on time and memory |
//! | [`sandbox`], `prelude.lua`, `register.lua` | what the code can see |
//! | `convert` | between replies and Lua's values |
//! | the others | the libraries |

mod bit;
mod convert;
pub mod functions;
mod json;
mod json_reader;
pub mod libraries;
mod library;
pub mod memory;
mod msgpack;
mod packing;
mod pattern;
mod run;
pub mod sandbox;
pub mod shebang;

use bytes::Bytes;

use super::args::{Error, Result, integer};
use super::db::Db;
use super::spec::{FindCommand, Spec, script, session};
use run::{Callable, Code, READ_ONLY_CALL, split_keys};
use sandbox::{Origin, sha1};
use shebang::ScriptSource;

pub const COMMANDS: &[Spec] = &[
    script("eval", true, |db, args, find| eval(db, args, Callable { find, may_write: true })),
    script("eval_ro", false, |db, args, find| eval(db, args, Callable { find, may_write: false })),
    // The sidecar turns these into the above if it knows the script.
    script("evalsha", true, unknown_script),
    script("evalsha_ro", false, unknown_script),
    session("script", -2),
    script("fcall", true, |db, args, find| {
        functions::call(db, args, Callable { find, may_write: true })
    }),
    script("fcall_ro", false, |db, args, find| {
        functions::call(db, args, Callable { find, may_write: false })
    }),
    session("function", -2),
];

fn unknown_script(_: &mut Db, args: &[Bytes], _: FindCommand) -> Result {
    if args[1].len() == 40 {
        split_keys(integer(&args[2])?, &args[3..])?;
    }
    Err(Error::fixed("NOSCRIPT No matching script. Please use EVAL."))
}

fn eval(db: &mut Db, args: &[Bytes], mut callable: Callable) -> Result {
    let inputs = split_keys(integer(&args[2])?, &args[3..])?;
    let source = ScriptSource::parse(&args[1])?;
    if source.may_write == Some(true) && !callable.may_write {
        return Err(READ_ONLY_CALL);
    }
    callable.may_write &= source.may_write != Some(false);
    let code = Code { origin: Origin::Script, text: source.code, function: None };
    run::run(db, code, inputs, callable)?.into_reply(Origin::Script, || sha1(&args[1]))
}

/// Fails as `EVAL` would if the script is malformed.
pub fn check(source: &[u8]) -> Result<()> {
    sandbox::compile(ScriptSource::parse(source)?.code)
}
