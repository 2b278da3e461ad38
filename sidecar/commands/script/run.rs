//! One run of a script or function. Each gets a new interpreter, with limits on time and memory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use mlua::{Function, HookTriggers, Lua, LuaString, MultiValue, Value, VmState};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::memory::{Permit, bytes_per_script};
use super::pattern::PatternProbe;
use super::sandbox::{MEMORY_BYTES, Origin, script_failed};
use super::{convert, library, sandbox};
use crate::commands::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result, subcommand};
use crate::commands::db::{Db, ONE_KEY_TIME_LIMIT};
use crate::commands::spec::{FindCommand, Run, Spec};
use crate::commands::stopwatch::Stopwatch;
use crate::resp::reply::{Protocol, Reply};

pub const OUT_OF_TIME: Error =
    Error::fixed("ERR the script ran for over a second, so nothing was applied");
pub const READ_ONLY_CALL: Error =
    Error::fixed("ERR Can not execute a script with write flag using *_ro command.");

const NOT_ALLOWED: Error = Error::fixed("ERR This Redis command is not allowed from script");
const TIME_LIMIT: Duration = Duration::from_secs(1);
const OUT_OF_MEMORY: Error =
    Error::fixed("ERR the script ran out of memory, so nothing was applied");
/// A call that lacks a page gives nil, so that the script goes on to name others. It might loop on that.
const MAX_CALLS_LACKING_PAGES: usize = 4096;
const PATTERN_STEPS: usize = 64 << 20;
/// On the one-key path a script gets this fraction of the memory and the steps. One that needs more
/// moves to a coordinator.
const ONE_KEY_DIVISOR: usize = 32;

/// The commands that a script may call.
#[derive(Clone, Copy)]
pub struct Callable {
    pub find: FindCommand,
    pub may_write: bool,
}

/// What ends a run in a way that the script cannot catch.
type HaltReason = Rc<RefCell<Option<Error>>>;

fn halt(halt_reason: &HaltReason, error: Error) -> mlua::Error {
    halt_reason.borrow_mut().get_or_insert(error);
    mlua::Error::runtime("halted")
}

/// The keys, and then the other arguments.
pub fn split_keys(count: i64, args: &[Bytes]) -> Result<[&[Bytes]; 2]> {
    let count =
        usize::try_from(count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    let parts = args.split_at_checked(count).map(<[_; 2]>::from);
    parts.ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))
}

#[derive(Clone, Copy)]
pub struct Code<'a> {
    pub origin: Origin,
    pub text: &'a [u8],
    /// Which of a library's functions to call. Without one, the reply describes them all.
    pub function: Option<&'a str>,
}

pub struct Outcome {
    pub reply: Reply,
    /// Set if the code raised the reply as an error.
    line: Option<usize>,
}

impl Outcome {
    pub fn into_reply(self, origin: Origin, name: impl FnOnce() -> String) -> Result {
        Ok(match (self.reply, self.line) {
            (Reply::Error(message), Some(line)) => {
                let chunk = origin.chunk_name();
                Reply::error(format!("{message} script: {}, on {chunk}:{line}.", name()))
            }
            (reply, _) => reply,
        })
    }
}

pub fn run(db: &mut Db, code: Code, inputs: [&[Bytes]; 2], callable: Callable) -> Result<Outcome> {
    let _permit = db.view.is_some().then(Permit::acquire);
    let lua = sandbox::interpreter().map_err(script_failed)?;
    let chunk = sandbox::load(&lua, code.origin, code.text)?;
    let halt_reason = HaltReason::default();
    let mut scratch = db.clone();
    scratch.is_in_script = true;
    let outcome =
        run_within_limits(&lua, (chunk, code), inputs, &mut scratch, callable, &halt_reason);
    if let Some(error) = halt_reason.take() {
        return Err(error);
    }
    let outcome = outcome.map_err(|error| match is_out_of_memory(&error) {
        true if db.one_key_stopwatch.is_some() => Error::Needs(NeedsCoordinator),
        true => OUT_OF_MEMORY,
        false => script_failed(error),
    })?;
    // As in Redis, its SELECT ends with it, and what it wrote before an error of its own stays written.
    scratch.database = db.database;
    scratch.is_in_script = false;
    *db = scratch;
    Ok(outcome)
}

fn run_within_limits(
    lua: &Lua,
    (chunk, code): (Function, Code),
    [keys, arguments]: [&[Bytes]; 2],
    db: &mut Db,
    callable: Callable,
    halt_reason: &HaltReason,
) -> mlua::Result<Outcome> {
    let stopwatch = Stopwatch::start();
    let clock = stopwatch.clone();
    let one_key_stopwatch = db.one_key_stopwatch.clone();
    let hook_halt_reason = halt_reason.clone();
    let is_on_one_key_path = one_key_stopwatch.is_some();
    let divisor = if is_on_one_key_path { ONE_KEY_DIVISOR } else { 1 };
    let over_limit = |error| {
        halt(halt_reason, if is_on_one_key_path { Error::Needs(NeedsCoordinator) } else { error })
    };
    lua.set_memory_limit(bytes_per_script().min(MEMORY_BYTES / divisor))?;
    let check_time = move || match &one_key_stopwatch {
        Some(one_key_stopwatch) if one_key_stopwatch.has_passed(ONE_KEY_TIME_LIMIT) => {
            Err(halt(&hook_halt_reason, Error::Needs(NeedsCoordinator)))
        }
        None if stopwatch.has_passed(TIME_LIMIT) => Err(halt(&hook_halt_reason, OUT_OF_TIME)),
        _ => Ok(VmState::Continue),
    };
    let check = check_time.clone();
    lua.set_app_data(library::TimeCheck(Rc::new(move || check().map(drop))));
    let hook = check_time.clone();
    // Coroutines get it too.
    lua.set_global_hook(HookTriggers::new().every_nth_instruction(100), move |_, _| hook())?;
    let host = lua.create_table()?;
    for (name, strings) in [("keys", keys), ("arguments", arguments)] {
        let strings = strings.iter().map(|it| mlua::BString::from(&it[..]));
        host.set(name, lua.create_sequence_from(strings)?)?;
    }
    host.set("clock", lua.create_function(move |_, ()| Ok(clock.elapsed().as_secs_f64()))?)?;
    host.set("called", code.function)?;
    let mut calls_lacking_pages = 0;
    let protocol = Cell::new(Protocol::Resp2);
    let rng = RefCell::new(SmallRng::seed_from_u64(db.rng.random()));
    lua.scope(|scope| {
        host.set(
            "call",
            scope.create_function_mut(|lua, args: MultiValue| {
                check_time()?;
                let reply = match call_from_script(db, &args, callable) {
                    Err(need @ Error::Needs(_)) => return Err(halt(halt_reason, need)),
                    Err(Error::LacksPages) => {
                        calls_lacking_pages += 1;
                        if calls_lacking_pages == 1 && !db.pages.widen() && db.view.is_none() {
                            // Using up the allowance sends it to a coordinator, which has more room.
                            db.pages.charge(usize::MAX).ok();
                            return Err(halt(halt_reason, Error::LacksPages));
                        }
                        if calls_lacking_pages > MAX_CALLS_LACKING_PAGES {
                            return Err(halt(halt_reason, Error::LacksPages));
                        }
                        Reply::Nil
                    }
                    result => result.unwrap_or_else(Reply::from),
                };
                convert::to_lua(lua, &reply, protocol.get())
            })?,
        )?;
        host.set(
            "set_protocol",
            scope.create_function(|_, version: u8| {
                protocol.set(if version == 3 { Protocol::Resp3 } else { Protocol::Resp2 });
                Ok(())
            })?,
        )?;
        host.set(
            "check",
            scope.create_function(|_, caught: Value| {
                if caught.as_string().is_some_and(|it| *it == "not enough memory")
                    || matches!(&caught, Value::Error(it) if is_out_of_memory(it))
                {
                    over_limit(OUT_OF_MEMORY);
                }
                check_time()?;
                if halt_reason.borrow().is_some() {
                    Err(mlua::Error::runtime("halted"))
                } else {
                    Ok(())
                }
            })?,
        )?;
        host.set(
            "probe",
            scope.create_function(
                |_, (text, pattern, start, all): (LuaString, LuaString, usize, bool)| {
                    check_time()?;
                    let is_quick = PatternProbe::is_quick(
                        &text.as_bytes(),
                        &pattern.as_bytes(),
                        start,
                        all,
                        PATTERN_STEPS / divisor,
                    );
                    if is_quick {
                        Ok(())
                    } else {
                        Err(over_limit(Error::fixed(
                            "ERR a pattern takes too long to match, so nothing was applied",
                        )))
                    }
                },
            )?,
        )?;
        let arity = |_: &Lua, name: LuaString| {
            Ok((callable.find)(&Bytes::copy_from_slice(&name.as_bytes())).map(|spec| spec.arity))
        };
        host.set("arity", scope.create_function(arity)?)?;
        host.set("random", scope.create_function(|_, ()| Ok(rng.borrow_mut().random::<f64>()))?)?;
        host.set(
            "seed",
            scope.create_function(|_, seed: f64| {
                rng.replace(SmallRng::seed_from_u64(seed as i64 as u64));
                Ok(())
            })?,
        )?;
        // For a call that nothing can interrupt, and that must not run where others wait.
        host.set(
            "require_coordinator",
            scope.create_function(|_, ()| {
                if is_on_one_key_path {
                    Err(halt(halt_reason, Error::Needs(NeedsCoordinator)))
                } else {
                    Ok(())
                }
            })?,
        )?;
        let (value, line): (Value, Option<usize>) = sandbox::enter(lua, host, chunk, code.origin)?;
        Ok(Outcome { reply: convert::from_lua(&value, protocol.get())?, line })
    })
}

fn is_out_of_memory(error: &mlua::Error) -> bool {
    match error {
        mlua::Error::CallbackError { cause, .. } => is_out_of_memory(cause),
        other => matches!(other, mlua::Error::MemoryError(_)),
    }
}

fn call_from_script(db: &mut Db, args: &MultiValue, callable: Callable) -> Result {
    if args.iter().filter_map(Value::as_string).map(|it| it.as_bytes().len()).sum::<usize>()
        > 2 * MAX_REPLY_BYTES
    {
        return Err(Error::fixed("ERR a command from a script may hold at most 64 MiB"));
    }
    let args: Option<Vec<Bytes>> = args.iter().map(convert::argument).collect();
    let args = args
        .ok_or(Error::fixed("ERR Lua redis lib command arguments must be strings or integers"))?;
    let name = args
        .first()
        .ok_or(Error::fixed("ERR Please specify at least one argument for this redis lib call"))?;
    let spec = (callable.find)(name)
        .ok_or(Error::fixed("ERR Unknown Redis command called from script"))?;
    if !spec.accepts(&args) {
        return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
    }
    if !spec.subcommands.is_empty() && subcommand(&args, spec.subcommands).is_err() {
        return Err(Error::fixed("ERR Unknown Redis command called from script"));
    }
    match spec.run {
        _ if is_for_connections(spec) => Err(NOT_ALLOWED),
        Run::Data(_) if spec.writes && !callable.may_write => {
            Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."))
        }
        Run::Data(function) => spec.call(function, db, &args),
        _ => Err(NOT_ALLOWED),
    }
}

/// A transaction may hold these, but not a script.
fn is_for_connections(spec: &Spec) -> bool {
    matches!(spec.name, "unwatch" | "role")
}
