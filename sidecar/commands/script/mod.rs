//! Lua scripts. Each run gets a new interpreter, with limits on time and memory.

mod convert;
mod json;
mod pattern;
pub mod sandbox;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use mlua::{Function, HookTriggers, Lua, LuaString, MultiValue, Value, VmState};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::args::{Error, MAX_REPLY_BYTES, NeedsCoordinator, Result, integer};
use super::db::{Db, TIME_IN_A_HURRY};
use super::spec::{FindCommand, Run, Spec, script, session};
use super::stopwatch::Stopwatch;
use crate::resp::reply::{Protocol, Reply};
use pattern::Probe;
use sandbox::{MEMORY_BYTES, broken, sha1};

pub const COMMANDS: &[Spec] = &[
    script("eval", true, |db, args, find| eval(db, args, Callable { find, may_write: true })),
    script("eval_ro", false, |db, args, find| eval(db, args, Callable { find, may_write: false })),
    // The sidecar turns these into the above if it knows the script.
    script("evalsha", true, unknown_script),
    script("evalsha_ro", false, unknown_script),
    session("script", -2),
];

const TIME_LIMIT: Duration = Duration::from_secs(1);
const OUT_OF_MEMORY: Error =
    Error::fixed("ERR the script ran out of memory, so nothing was applied");
const PATTERN_STEPS: usize = 64 << 20;
/// In a hurry a script gets this fraction of the memory and the steps, or else moves to a coordinator.
const HURRY_DIVISOR: usize = 32;

/// The commands that a script may call.
#[derive(Clone, Copy)]
struct Callable {
    find: FindCommand,
    may_write: bool,
}

/// What ends a run in a way that the script cannot catch.
type Verdict = Rc<RefCell<Option<Error>>>;

fn halt(verdict: &Verdict, error: Error) -> mlua::Error {
    verdict.borrow_mut().get_or_insert(error);
    mlua::Error::runtime("halted")
}

fn keys_and_arguments(args: &[Bytes]) -> Result<(&[Bytes], &[Bytes])> {
    let count = usize::try_from(integer(&args[2])?)
        .map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    args[3..]
        .split_at_checked(count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))
}

fn unknown_script(_: &mut Db, args: &[Bytes], _: FindCommand) -> Result {
    if args[1].len() == 40 {
        keys_and_arguments(args)?;
    }
    Err(Error::fixed("NOSCRIPT No matching script. Please use EVAL."))
}

fn eval(db: &mut Db, args: &[Bytes], callable: Callable) -> Result {
    let (keys, arguments) = keys_and_arguments(args)?;
    let lua = sandbox::interpreter().map_err(broken)?;
    let (function, verdict) = (sandbox::load(&lua, &args[1])?, Verdict::default());
    let mut scratch = db.clone();
    let outcome = run(&lua, function, [keys, arguments], &mut scratch, callable, &verdict);
    if let Some(error) = verdict.take() {
        return Err(error);
    }
    let (reply, line) = outcome.map_err(|error| match is_out_of_memory(&error) {
        true if db.hurry.is_some() => Error::Needs(NeedsCoordinator),
        true => OUT_OF_MEMORY,
        false => broken(error),
    })?;
    // As in Redis, what a script wrote before an error of its own stays written.
    *db = scratch;
    match (reply, line) {
        (Reply::Error(message), Some(line)) => Ok(Reply::error(format!(
            "{message} script: {}, on @user_script:{line}.",
            sha1(&args[1])
        ))),
        (reply, _) => Ok(reply),
    }
}

/// Returns the reply and, if the script raised it as an error, the line.
fn run(
    lua: &Lua,
    script: Function,
    inputs: [&[Bytes]; 2],
    db: &mut Db,
    callable: Callable,
    verdict: &Verdict,
) -> mlua::Result<(Reply, Option<usize>)> {
    let (stopwatch, hurry, hook_verdict) = (Stopwatch::start(), db.hurry.clone(), verdict.clone());
    let is_hurried = hurry.is_some();
    let divisor = if is_hurried { HURRY_DIVISOR } else { 1 };
    let over_limit =
        |error| halt(verdict, if is_hurried { Error::Needs(NeedsCoordinator) } else { error });
    lua.set_memory_limit(MEMORY_BYTES / divisor)?;
    let check_time = move || match &hurry {
        Some(hurry) if hurry.has_passed(TIME_IN_A_HURRY) => {
            Err(halt(&hook_verdict, Error::Needs(NeedsCoordinator)))
        }
        None if stopwatch.has_passed(TIME_LIMIT) => Err(halt(
            &hook_verdict,
            Error::fixed("ERR the script ran for over a second, so nothing was applied"),
        )),
        _ => Ok(VmState::Continue),
    };
    let hook = check_time.clone();
    lua.set_hook(HookTriggers::new().every_nth_instruction(100), move |_, _| hook())?;
    for (name, strings) in ["KEYS", "ARGV"].into_iter().zip(inputs) {
        lua.globals().set(
            name,
            lua.create_sequence_from(strings.iter().map(|it| mlua::BString::from(&it[..])))?,
        )?;
    }
    let protocol = Cell::new(Protocol::Resp2);
    let rng = RefCell::new(SmallRng::seed_from_u64(db.rng.random()));
    lua.scope(|scope| {
        let host = lua.create_table()?;
        host.set(
            "call",
            scope.create_function_mut(|lua, args: MultiValue| {
                check_time()?;
                let reply = match call_from_script(db, &args, callable) {
                    Err(need @ Error::Needs(_)) => return Err(halt(verdict, need)),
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
                if verdict.borrow().is_some() {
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
                    let is_quick = Probe::is_quick(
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
            "go_slow",
            scope.create_function(|_, ()| {
                if is_hurried { Err(halt(verdict, Error::Needs(NeedsCoordinator))) } else { Ok(()) }
            })?,
        )?;
        let (value, line): (Value, Option<usize>) = sandbox::enter(lua, host, script)?;
        Ok((convert::from_lua(&value, protocol.get())?, line))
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
    match spec.run {
        Run::Data(_) if spec.writes && !callable.may_write => {
            Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."))
        }
        Run::Data(function) => function(db, &args),
        _ => Err(Error::fixed("ERR This Redis command is not allowed from script")),
    }
}
