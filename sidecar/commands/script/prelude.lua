-- Sets up a script's globals and runs it. `host` has the Rust functions of mod.rs and sandbox.rs.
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
    if length > (name == 'sort' and 1e4 or 2^18) then host.require_coordinator() end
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
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3, REDIS_VERSION = '8.2.0', REDIS_VERSION_NUM = 0x080200,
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
local pairs, rawset, globals = pairs, rawset, _G
local function library(name)
  local functions = host.library(name)
  for key, raw in pairs(functions or {}) do
    local function finish(problem, ...)
      host.check()
      if problem then error(problem, 3) end
      return ...
    end
    functions[key] = function(...) return finish(raw(...)) end
  end
  return functions and rawset(globals, name, functions)[name]
end
setmetatable(_G, {
  __index = function(_, name)
    return library(name) or error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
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
