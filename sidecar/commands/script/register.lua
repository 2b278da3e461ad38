-- Runs a library's source. Returns its functions' callbacks by name, and a list that describes them.
-- `globals` is where the library's code finds its names, and `read_only` is the prelude's.
local chunk, globals, read_only, known_flags = ...
local callbacks, descriptions, is_loading = {}, {}, true

local function refuse(problem) error({err = 'ERR ' .. problem}) end
local function is_text(value) return type(value) == 'string' or type(value) == 'number' end

local function named_arguments(given)
  if type(given) ~= 'table' then
    refuse('calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).')
  end
  for key, value in pairs(given) do
    if not is_text(key) then refuse('named argument key given to redis.register_function is not a string') end
    if key == 'function_name' or key == 'description' then
      if not is_text(value) then refuse(key .. ' argument given to redis.register_function must be a string') end
    elseif key == 'callback' then
      if type(value) ~= 'function' then refuse('callback argument given to redis.register_function must be a function') end
    elseif key == 'flags' then
      if type(value) ~= 'table' then
        refuse('flags argument to redis.register_function must be a table representing function flags')
      end
      for _, flag in ipairs(value) do
        if not (type(flag) == 'string' and known_flags[flag:lower()]) then refuse('unknown flag given') end
      end
    else
      refuse('unknown argument given to redis.register_function')
    end
  end
  if not given.function_name then refuse('redis.register_function must get a function name argument') end
  if not given.callback then refuse('redis.register_function must get a callback argument') end
  return given.function_name, given.callback, given.description, given.flags
end

local function register_function(...)
  if not is_loading then refuse('redis.register_function can only be called on FUNCTION LOAD command') end
  local count, name, callback = select('#', ...), ...
  local description, flags
  if count == 1 then
    name, callback, description, flags = named_arguments(name)
  elseif count ~= 2 then
    refuse('wrong number of arguments to redis.register_function')
  elseif not is_text(name) then
    refuse('first argument to redis.register_function must be a string')
  elseif type(callback) ~= 'function' then
    refuse('second argument to redis.register_function must be a function')
  end
  name = tostring(name)
  if not name:find('^[%w_]+$') then
    refuse('Library names can only contain letters, numbers, or underscores(_) and must be at least one character long')
  end
  if callbacks[name:lower()] then refuse('Function already exists in the library') end
  callbacks[name:lower()] = callback
  local described = {name, description and tostring(description) or false}
  for _, flag in ipairs(flags or {}) do described[#described + 1] = flag:lower() end
  descriptions[#descriptions + 1] = described
end

-- As in Redis, a library sees next to nothing until one of its functions is called.
local function only(names)
  return setmetatable(names, {__index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end})
end
local api = {register_function = register_function}
for _, name in ipairs{'log', 'LOG_DEBUG', 'LOG_VERBOSE', 'LOG_NOTICE', 'LOG_WARNING', 'REDIS_VERSION', 'REDIS_VERSION_NUM'} do
  api[name] = redis[name]
end
local all_names = globals.__index
globals.__index = only{redis = read_only(only(api))}
chunk()
globals.__index, is_loading = all_names, false
return callbacks, descriptions
