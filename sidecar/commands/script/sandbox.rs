//! What a script can see: Lua's pure libraries, `redis` and `cjson`.

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};

use super::{json, sha1};
use crate::commands::args::{Error, Result};

const MEMORY_BYTES: usize = 128 << 20;

/// It bounds patterns because Lua's matcher recurses for each item, without a limit of its own.
const PRELUDE: &str = r#"
local host, script = ...
local type, error, select, tostring, rawget, raw_pcall, raw_xpcall = type, error, select, tostring, rawget, pcall, xpcall

local function checked(ok, ...)
  if not ok then host.check((...)) end
  return ok, ...
end
local function plain(ok, ...)
  if not ok and type((...)) == 'table' and rawget((...), 'err') then return ok, (...).err end
  return ok, ...
end
function pcall(...) return plain(checked(raw_pcall(...))) end
function xpcall(f, handler)
  local function finish(done, ...)
    if done then return done, ... end
    return false, handler((...))
  end
  return finish(checked(raw_pcall(f)))
end

for _, name in ipairs{'find', 'match', 'gmatch', 'gsub'} do
  local raw = string[name]
  string[name] = function(text, pattern, ...)
    host.go_slow()
    if type(pattern) == 'string' and #pattern > 1024 then error('a pattern may hold at most 1024 bytes', 2) end
    return raw(text, pattern, ...)
  end
end
local raw_rep, raw_sort = string.rep, table.sort
function string.rep(text, count) return text == '' and '' or raw_rep(text, count) end
function table.sort(list, ...)
  if type(list) == 'table' and #list > 10000 then host.go_slow() end
  return raw_sort(list, ...)
end

local function json(convert)
  return function(value)
    local result, problem = convert(value)
    if problem then error(problem, 2) end
    return result
  end
end
cjson = {encode = json(host.encode), decode = json(host.decode), null = host.null}
redis = {
  pcall = host.call, sha1hex = host.sha1, setresp = host.set_protocol,
  log = function() end, set_repl = function() end, replicate_commands = function() return true end,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  status_reply = function(text) return {ok = text} end,
  error_reply = function(text)
    text = text:sub(1, 1) == '-' and text:sub(2) or text
    for at = 1, #text do if text:byte(at) == 32 then return {err = text} end end
    return {err = 'ERR ' .. text}
  end,
  call = function(...)
    local reply = host.call(...)
    if type(reply) == 'table' and reply.err then error(reply) end
    return reply
  end,
}
server = redis
load, loadstring, loadfile, dofile, print, getfenv, setfenv, newproxy, coroutine, string.dump, string.gfind = nil
setmetatable(_G, {
  __index = function(_, name) error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2) end,
  __newindex = function() error('Attempt to modify a readonly table', 2) end,
  __metatable = false,
})

local line
local ok, result = checked(raw_xpcall(script, function(caught)
  line = host.line()
  return caught
end))
if ok then return result end
if type(result) ~= 'table' then result = {err = 'ERR ' .. tostring(result)} end
return {err = rawget(result, 'err') or 'ERR unknown error'}, line or 1
"#;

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
        other => super::broken(other),
    })
}

/// Runs the script, and returns its result, or its error and the line of that.
pub fn enter(lua: &Lua, host: Table, script: Function) -> mlua::Result<(Value, Option<usize>)> {
    host.set("null", Value::NULL)?;
    host.set("encode", lua.create_function(json::encode)?)?;
    host.set("decode", lua.create_function(json::decode)?)?;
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
