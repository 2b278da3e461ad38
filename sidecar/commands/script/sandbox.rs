//! What a script can see: Lua's pure libraries, `redis`, `cjson`, `cmsgpack`, `struct` and `bit`.

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};

use super::{bit, json, library, msgpack, packing};
use crate::commands::args::{Error, Result};

pub const MEMORY_BYTES: usize = 128 << 20;

/// It wraps each of Lua's functions that could overflow an integer or the stack, or loop for long
/// without a chance to interrupt it. Its line numbers show in some errors that clients get.
const PRELUDE: &str = include_str!("prelude.lua");

pub fn interpreter() -> mlua::Result<Lua> {
    let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
    lua.set_memory_limit(MEMORY_BYTES)?;
    Ok(lua)
}

pub fn load(lua: &Lua, source: &[u8]) -> Result<Function> {
    let chunk = lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text);
    chunk.into_function().map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => {
            Error::new(format!("ERR Error compiling script (new function): {message}"))
        }
        other => script_failed(other),
    })
}

fn build_library(lua: &Lua, name: Value) -> mlua::Result<Option<Table>> {
    let all =
        [("bit", bit::FUNCTIONS), ("cmsgpack", msgpack::FUNCTIONS), ("struct", packing::FUNCTIONS)];
    let named =
        all.into_iter().find(|(known, _)| name.as_string().is_some_and(|name| name == known));
    named.map(|(_, functions)| library::build(lua, functions)).transpose()
}

/// Runs the script, and returns its result, or its error and the line of that.
pub fn enter(lua: &Lua, host: Table, script: Function) -> mlua::Result<(Value, Option<usize>)> {
    host.set("null", Value::NULL)?;
    host.set("encode", lua.create_function(json::encode)?)?;
    host.set("decode", lua.create_function(json::decode)?)?;
    host.set("library", lua.create_function(build_library)?)?;
    host.set("sha1", lua.create_function(|_, text: LuaString| Ok(sha1(&text.as_bytes())))?)?;
    host.set(
        "line",
        lua.create_function(|lua, ()| {
            let lines = (0..).map_while(|level| {
                lua.inspect_stack(level, |frame| {
                    frame
                        .current_line()
                        .filter(|_| frame.source().source.as_deref() == Some("@user_script"))
                })
            });
            Ok(lines.flatten().next())
        })?,
    )?;
    lua.load(PRELUDE).set_name("=redis").call((host, script))
}

pub fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

pub fn compile(source: &[u8]) -> Result<()> {
    load(&interpreter().map_err(script_failed)?, source).map(drop)
}

pub fn script_failed(error: mlua::Error) -> Error {
    Error::new(format!(
        "ERR the script failed: {}",
        error.to_string().lines().next().unwrap_or_default()
    ))
}
