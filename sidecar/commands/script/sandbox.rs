//! What a script can see: Lua's pure libraries, `redis` and `cjson`.

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};

use super::{json, sha1};
use crate::commands::args::{Error, Result};

/// It wraps each of Lua's functions that could overflow an integer or the stack, or loop for long
/// without a chance to interrupt it.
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

local tonumber, floor, max = tonumber, math.floor, math.max
local function position(number, default)
  number = tonumber(number) or default
  if not (number > -2^30 and number < 2^30) then error('a position is out of range', 3) end
  return number < 0 and -floor(-number) or floor(number)
end
local function is_text(value) return type(value) == 'string' or type(value) == 'number' end
local raw_find, raw_gsub, raw_rep = string.find, string.gsub, string.rep
for _, name in ipairs{'find', 'match', 'gmatch', 'gsub'} do
  local raw, all = string[name], name == 'gmatch' or name == 'gsub'
  string[name] = function(text, pattern, ...)
    if is_text(text) and is_text(pattern) then
      local subject, probed, start, is_plain = text .. '', pattern .. '', ...
      if #probed > 1024 then error('a pattern may hold at most 1024 bytes', 2) end
      start = all and 1 or position(start, 1)
      if name == 'find' and is_plain then probed = raw_gsub(probed, '%W', '%%%0') end
      if name == 'gmatch' and raw_find(probed, '^%^') then probed = '%' .. probed end
      host.probe(subject, probed, max(0, start < 0 and #subject + start or start - 1), all)
    end
    return raw(text, pattern, ...)
  end
end
function string.rep(text, count) return text == '' and '' or raw_rep(text, count) end

-- Lua's own generator is the C library's, which all scripts and threads would share.
function math.random(...)
  local count, low, high = select('#', ...), ...
  if count == 0 then return host.random() end
  if count > 2 then error('wrong number of arguments', 2) end
  if count == 1 then low, high = 1, low end
  low, high = tonumber(low), tonumber(high)
  if not (low and high) then error("bad argument to 'random' (number expected)", 2) end
  low, high = (math.modf(low)), (math.modf(high))
  if low > high then error('bad argument #' .. count .. " to 'random' (interval is empty)", 2) end
  return floor(host.random() * (high - low + 1)) + low
end
math.randomseed = host.seed

local raw_unpack = unpack
function unpack(list, first, last)
  return raw_unpack(list, position(first, 1), position(last, type(list) == 'table' and #list or 0))
end
for _, name in ipairs{'insert', 'remove', 'sort', 'foreachi'} do
  local raw = table[name]
  table[name] = function(list, ...)
    local length = type(list) == 'table' and #list or 0
    local is_shift = name == 'insert' and select('#', ...) > 1
    if length > 2^23 or is_shift and position((...), 1) < -2^10 then error('a position is out of range', 2) end
    if length > (name == 'sort' and 1e4 or 2^18) then host.go_slow() end
    return raw(list, ...)
  end
end

local function json(convert)
  return function(value)
    local result, problem = convert(value)
    host.check()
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
    lua.set_memory_limit(crate::commands::script::MEMORY_BYTES)?;
    Ok(lua)
}

pub fn load(lua: &Lua, source: &[u8]) -> Result<Function> {
    let chunk = lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text);
    chunk.into_function().map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => {
            Error::new(format!("ERR Error compiling script (new function): {message}"))
        }
        other => crate::commands::script::broken(other),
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
