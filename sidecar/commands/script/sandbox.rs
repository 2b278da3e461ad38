//! What a script can see: Lua's pure libraries, `redis`, `cjson`, `cmsgpack`, `struct` and `bit`.

use std::sync::LazyLock;

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};

use super::shebang::FLAGS;
use super::{bit, json, library, msgpack, packing};
use crate::commands::args::{Error, Result};

pub const MEMORY_BYTES: usize = 128 << 20;

/// It wraps each of Lua's functions that could overflow an integer or the stack, or loop for long
/// without a chance to interrupt it. Its line numbers show in some errors that clients get.
static PRELUDE: LazyLock<Vec<u8>> = LazyLock::new(|| bytecode(include_str!("prelude.lua")));
static REGISTER: LazyLock<Vec<u8>> = LazyLock::new(|| bytecode(include_str!("register.lua")));

pub fn interpreter() -> mlua::Result<Lua> {
    let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
    lua.set_memory_limit(MEMORY_BYTES)?;
    Ok(lua)
}

/// Whose code it is.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Script,
    Library,
}

impl Origin {
    pub fn chunk_name(self) -> &'static str {
        if self == Self::Script { "@user_script" } else { "@user_function" }
    }
}

pub fn load(lua: &Lua, origin: Origin, code: &[u8]) -> Result<Function> {
    let chunk = lua.load(code).set_name(origin.chunk_name()).set_mode(ChunkMode::Text);
    let what = if origin == Origin::Script { "script (new function)" } else { "function" };
    chunk.into_function().map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => {
            Error::new(format!("ERR Error compiling {what}: {message}"))
        }
        other => script_failed(other),
    })
}

/// Compiling these takes longer than most scripts do, so it is done once.
fn bytecode(source: &str) -> Vec<u8> {
    let lua = interpreter().expect("an interpreter can be made");
    lua.load(source).set_name("=redis").into_function().expect("it is sound Lua").dump(false)
}

fn load_bytecode(lua: &Lua, bytecode: &[u8]) -> mlua::Result<Function> {
    lua.load(bytecode).set_mode(ChunkMode::Binary).into_function()
}

fn build_library(lua: &Lua, name: Value) -> mlua::Result<Option<Table>> {
    let all =
        [("bit", bit::FUNCTIONS), ("cmsgpack", msgpack::FUNCTIONS), ("struct", packing::FUNCTIONS)];
    let named =
        all.into_iter().find(|(known, _)| name.as_string().is_some_and(|name| name == known));
    named.map(|(_, functions)| library::build(lua, functions)).transpose()
}

/// Runs the code, and returns its result, or its error and the line of that.
pub fn enter(
    lua: &Lua,
    host: Table,
    chunk: Function,
    origin: Origin,
) -> mlua::Result<(Value, Option<usize>)> {
    host.set("null", Value::NULL)?;
    host.set("encode", lua.create_function(json::encode)?)?;
    host.set("decode", lua.create_function(json::decode)?)?;
    host.set("library", lua.create_function(build_library)?)?;
    host.set("sha1", lua.create_function(|_, text: LuaString| Ok(sha1(&text.as_bytes())))?)?;
    host.set(
        "line",
        lua.create_function(move |lua, ()| {
            let lines = (0..).map_while(|level| {
                lua.inspect_stack(level, |frame| {
                    frame
                        .current_line()
                        .filter(|_| frame.source().source.as_deref() == Some(origin.chunk_name()))
                })
            });
            Ok(lines.flatten().next())
        })?,
    )?;
    if origin == Origin::Library {
        host.set("register", load_bytecode(lua, &REGISTER)?)?;
        host.set("flags", lua.create_table_from(FLAGS.map(|flag| (flag, true)))?)?;
    }
    load_bytecode(lua, &PRELUDE)?.call((host, chunk))
}

pub fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

pub fn compile(code: &[u8]) -> Result<()> {
    load(&interpreter().map_err(script_failed)?, Origin::Script, code).map(drop)
}

pub fn script_failed(error: mlua::Error) -> Error {
    Error::new(format!(
        "ERR the script failed: {}",
        error.to_string().lines().next().unwrap_or_default()
    ))
}
