-- Sets up a script's globals and runs it. `host` has the Rust functions of run.rs and sandbox.rs.
local host, chunk = ...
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
  local length = position(type(list) == 'table' and #list or 0)
  -- Each argument would take a place on the stack that Redis leaves for a result.
  if first == nil and last == nil then return raw_unpack(list) end
  return raw_unpack(list, position(first, 1), position(last, length))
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

-- Each setting of cjson: its default and, for a number, its least and greatest values.
local json_settings = {
  encode_max_depth = {1000, 1, 2^31 - 1}, decode_max_depth = {1000, 1, 2^31 - 1}, encode_number_precision = {14, 1, 14},
  encode_keep_buffer = {true}, encode_invalid_numbers = {false}, decode_invalid_numbers = {true},
  decode_array_with_array_mt = {false},
}
local function new_cjson()
  local cjson = {null = host.null, new = new_cjson, _NAME = 'cjson', _VERSION = '2.1.0'}
  local settings = {converts_sparse = false, sparse_ratio = 2, sparse_safe = 10, format = string.format}
  local function change(setting, value, argument, name, least, greatest)
    if value == nil then return settings[setting] end
    local problem
    if least then
      value = tonumber(value)
      if not (value and value >= least and value <= greatest) then
        problem = ('expected integer between %d and %d'):format(least, greatest)
      end
      value = value and floor(value)
    elseif value == 'on' or value == 'off' then
      value = value == 'on'
    elseif type(value) ~= 'boolean' and not (value == 'null' and setting == 'encode_invalid_numbers') then
      problem = "invalid option '" .. tostring(value) .. "'"
    end
    if problem then error(("bad argument #%d to '%s' (%s)"):format(argument, name, problem), 3) end
    settings[setting] = value
    return value
  end
  for name, setting in pairs(json_settings) do
    settings[name] = setting[1]
    cjson[name] = function(value) return (change(name, value, 1, name, setting[2], setting[3])) end
  end
  function cjson.encode_sparse_array(converts, ratio, safe)
    local name = 'encode_sparse_array'
    return change('converts_sparse', converts, 1, name), change('sparse_ratio', ratio, 2, name, 0, 2^31 - 1),
      (change('sparse_safe', safe, 3, name, 0, 2^31 - 1))
  end
  for _, name in ipairs{'encode', 'decode'} do
    cjson[name] = function(...)
      if select('#', ...) ~= 1 then error("bad argument #1 to '" .. name .. "' (expected 1 argument)", 2) end
      if name == 'decode' and not is_text((...)) then
        error("bad argument #1 to 'decode' (string expected, got " .. type((...)) .. ')', 2)
      end
      local result, problem = host[name]((...), settings)
      host.check()
      if problem then error(problem, 2) end
      return result
    end
  end
  return cjson
end

local function refuse(problem) error({err = 'ERR ' .. problem}) end
local function reply_of(field)
  return function(...)
    local text = ...
    if select('#', ...) ~= 1 or type(text) ~= 'string' then return {err = 'ERR wrong number or type of arguments'} end
    if field == 'ok' then return {ok = text} end
    text = text:sub(1, 1) == '-' and text:sub(2) or text
    return {err = raw_find(text, ' ', 1, true) and text or 'ERR ' .. text}
  end
end
redis = {
  pcall = host.call, status_reply = reply_of('ok'), error_reply = reply_of('err'),
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3, REDIS_VERSION = '8.2.0', REDIS_VERSION_NUM = 0x080200,
  REPL_NONE = 0, REPL_AOF = 1, REPL_REPLICA = 2, REPL_SLAVE = 2, REPL_ALL = 3,
  replicate_commands = function() return true end, breakpoint = function() return false end, debug = function() end,
}
function redis.call(...)
  local reply = host.call(...)
  if type(reply) == 'table' and reply.err then error(reply) end
  return reply
end
function redis.sha1hex(...)
  if select('#', ...) ~= 1 then refuse('wrong number of arguments') end
  return host.sha1(is_text((...)) and (...) or '')
end
function redis.setresp(...)
  if select('#', ...) ~= 1 then refuse('redis.setresp() requires one argument.') end
  if tonumber((...)) ~= 2 and tonumber((...)) ~= 3 then refuse('RESP version must be 2 or 3.') end
  host.set_protocol(tonumber((...)))
end
-- It writes nothing, since a script may run several times and on any node.
function redis.log(...)
  if select('#', ...) < 2 then refuse('redis.log() requires two arguments or more.') end
  local level = tonumber((...)) or refuse('First argument must be a number (log level).')
  if level < 0 or level >= 4 then refuse('Invalid log level.') end
end
-- Every write is replicated, whatever this says.
function redis.set_repl(...)
  if select('#', ...) ~= 1 then refuse('redis.set_repl() requires one argument.') end
  local flags = tonumber((...)) or 0
  if flags < 0 or flags >= 4 then refuse('Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.') end
end
function redis.acl_check_cmd(name, ...)
  if name == nil then refuse('Please specify at least one argument for this redis lib call') end
  local arity = is_text(name) and host.arity(name) or refuse('Invalid command passed to redis.acl_check_cmd()')
  local count = 1 + select('#', ...)
  return count == arity or arity < 0 and count >= -arity or refuse('Wrong number of args for redis.acl_check_cmd()')
end
os = {clock = host.clock}

local raw_resume, raw_create = coroutine.resume, coroutine.create
function coroutine.resume(...) return checked(raw_resume(...)) end
function coroutine.wrap(body)
  local thread = raw_create(body)
  local function finish(ok, ...)
    if not ok then error((...), 0) end
    return ...
  end
  return function(...) return finish(checked(raw_resume(thread, ...))) end
end

-- Lua 5.1 has no read-only tables, so the code gets empty ones that stand in for the real ones.
local raw_pairs, raw_rawset, raw_setmetatable, setfenv = pairs, rawset, setmetatable, setfenv
local behind, frozen = {}, {}
local function refuse_change() error('Attempt to modify a readonly table', 2) end
local function read_only(real, stand_in)
  local metatable = {__index = real, __newindex = refuse_change, __metatable = frozen}
  stand_in = raw_setmetatable(stand_in or {}, metatable)
  behind[stand_in] = real
  return stand_in, metatable
end
read_only({}, frozen)
getmetatable('').__metatable = read_only{__index = (read_only(string))}

local visible = {}
local globals, globals_metatable = read_only(visible)
for name in ([[assert collectgarbage error gcinfo getmetatable ipairs next pcall rawequal select tonumber tostring type
  unpack xpcall _VERSION]]):gfind('%S+') do
  visible[name] = _G[name]
end
string.dump, string.gfind = nil, string.gmatch
for _, name in ipairs{'string', 'table', 'math', 'coroutine', 'os', 'redis'} do visible[name] = read_only(_G[name]) end
visible._G, visible.server = globals, visible.redis
local function expect_table(value, name)
  if type(value) ~= 'table' then error(("bad argument #1 to '%s' (table expected, got %s)"):format(name, type(value)), 3) end
end
function visible.pairs(value)
  expect_table(value, 'pairs')
  return raw_pairs(behind[value] or value)
end
function visible.rawget(value, key)
  expect_table(value, 'rawget')
  return rawget(behind[value] or value, key)
end
for name, raw in raw_pairs{rawset = raw_rawset, setmetatable = raw_setmetatable} do
  visible[name] = function(value, ...)
    expect_table(value, name)
    if behind[value] then error('Attempt to modify a readonly table', 2) end
    return raw(value, ...)
  end
end

-- Bytecode could break out of the interpreter. Nothing can interrupt the compiler.
function visible.loadstring(text, name)
  if not is_text(text) then error("bad argument #1 to 'loadstring' (string expected, got " .. type(text) .. ')', 2) end
  text = tostring(text)
  if text:byte(1) == 27 then return nil, 'attempt to load a binary chunk' end
  if #text > 2^20 then return nil, 'a chunk may hold at most 1 MiB' end
  if #text > 2^14 then host.require_coordinator() end
  local loaded, problem = loadstring(text, name)
  host.check(problem)
  if not loaded then return nil, problem end
  return setfenv(loaded, globals)
end
function visible.load(next_piece, name)
  local pieces = {}
  for piece in next_piece do
    if piece == '' then break end
    pieces[#pieces + 1] = piece
  end
  return visible.loadstring(table.concat(pieces), name or '=(load)')
end

local function library(name)
  if name == 'cjson' then return new_cjson() end
  local functions = host.library(name)
  for key, raw in raw_pairs(functions or {}) do
    local function finish(problem, ...)
      host.check()
      if problem then error(problem, 3) end
      return ...
    end
    functions[key] = function(...) return finish(raw(...)) end
  end
  return functions
end
raw_setmetatable(visible, {__index = function(_, name)
  local functions = library(name)
  if not functions then error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2) end
  visible[name] = read_only(functions)
  return visible[name]
end})

local main = setfenv(chunk, globals)
if host.register then
  main = function()
    local callbacks, descriptions = host.register(chunk, globals_metatable, read_only, host.flags)
    if not host.called then return descriptions end
    return callbacks[host.called:lower()](host.keys, host.arguments)
  end
else
  visible.KEYS, visible.ARGV = host.keys, host.arguments
end

local line
local ok, result = checked(raw_xpcall(main, function(caught)
  line = host.line()
  return caught
end))
if ok then return result end
if type(result) ~= 'table' then result = {err = 'ERR ' .. tostring(result)} end
return {err = rawget(result, 'err') or 'ERR unknown error'}, line or 1
