-- Builds all that a script can see. Whatever is not put into `visible` is out of its reach.
-- A function is wrapped where Lua's own could catch the order to stop, write to a shared table,
-- load bytecode, or run for long in C, where nothing can stop it.

local native = ...
local check, describe = native.check, native.describe
local error, type, select, pcall, rawget, unpack = error, type, select, pcall, rawget, unpack

-- Lua's stack holds no more values than this.
local MAX_RESULTS = 8000
-- A table with holes can have a length far beyond its entries.
local MAX_SHIFTED = 2 ^ 22

-- Garbage counts against the memory limit, so it is collected early.
collectgarbage("setpause", 150)
collectgarbage("setstepmul", 400)

local read_only = {}

local function refuse()
  error("Attempt to modify a readonly table", 2)
end

local function protect(library)
  local proxy = setmetatable({}, { __index = library, __newindex = refuse, __metatable = false })
  read_only[proxy] = true
  return proxy
end

local visible = {}
local environment = protect(visible)
for _, name in ipairs({
  "_VERSION", "assert", "error", "gcinfo", "getmetatable", "ipairs", "next", "pairs", "rawequal",
  "select", "setmetatable", "tonumber", "tostring", "type",
}) do
  visible[name] = _G[name]
end
visible._G = environment

function visible.rawget(target, key)
  return rawget(target == environment and visible or target, key)
end

function visible.rawset(target, key, value)
  if read_only[target] then error("Attempt to modify a readonly table", 2) end
  return rawset(target, key, value)
end

function visible.unpack(list, first, last)
  first, last = first or 1, last or #list
  if not (last - first < MAX_RESULTS and first + 0 > -2 ^ 30 and last + 0 < 2 ^ 30) then
    error("too many results to unpack", 2)
  end
  return unpack(list, first, last)
end

function visible.collectgarbage(option)
  if option ~= nil and option ~= "collect" and option ~= "count" and option ~= "step" then return 0 end
  check()
  return collectgarbage(option)
end

-- Catching errors.

local function caught(succeeded, ...)
  if succeeded then return true, ... end
  check()
  local reason = describe((...))
  return false, type(reason) == "table" and type(rawget(reason, "err")) == "string" and reason.err or reason
end

function visible.pcall(...)
  return caught(pcall(...))
end

-- The handler runs after the stack is unwound: inside an error from the hook there would be no hook.
local function handled(handler, succeeded, ...)
  if succeeded then return true, ... end
  check()
  local reason, from_call = describe((...))
  return false, (select(2, caught(pcall(handler, from_call and { err = reason } or reason))))
end

function visible.xpcall(body, handler)
  return handled(handler, pcall(body))
end

-- A new coroutine starts its count of instructions afresh, so making one is checked as well.
local create, wrap, resume = coroutine.create, coroutine.wrap, coroutine.resume
function coroutine.create(body) check() return create(body) end
function coroutine.wrap(body) check() return wrap(body) end
function coroutine.resume(...) return caught(resume(...)) end

-- Loading text.

function visible.loadstring(text, name)
  if type(text) == "string" and text:byte() == 27 then return nil, "attempt to load a binary chunk" end
  check()
  local chunk, reason = loadstring(text, name)
  if not chunk then return nil, reason end
  return setfenv(chunk, environment)
end

function visible.load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return visible.loadstring(table.concat(pieces), name or "=(load)")
end

-- Tables.

local insert, remove, sort = table.insert, table.remove, table.sort

local function check_shift(list, position)
  if #list - position > MAX_SHIFTED or not (position + 0 > -MAX_SHIFTED and position + 0 < 2 ^ 31) then
    error("position out of bounds", 3)
  end
end

function table.insert(list, ...)
  if read_only[list] then error("Attempt to modify a readonly table", 2) end
  if select("#", ...) == 2 then check_shift(list, (...)) end
  insert(list, ...)
end

function table.remove(list, position)
  if position == nil then return remove(list) end
  check_shift(list, position)
  return remove(list, position)
end

function table.sort(list, before)
  sort(list, before and function(a, b) return before(a, b) end or function(a, b) return a < b end)
end

local function each(walk)
  return function(list, visit)
    for key, value in walk(list) do
      local result = visit(key, value)
      if result ~= nil then return result end
    end
  end
end
table.foreach, table.foreachi, table.setn = each(pairs), each(ipairs), nil

-- Random numbers.

local seeded = false

function math.randomseed(seed)
  seeded = true
  native.seed(seed + 0)
end

function math.random(low, high)
  if low == nil then return native.random() end
  if high == nil then low, high = 1, low end
  low, high = math.floor(low), math.floor(high)
  if low > high then error("bad argument to 'random' (interval is empty)", 2) end
  return low + math.floor(native.random() * (high - low + 1))
end

-- JSON. Its settings last for one run.

local JSON_DEFAULTS = {
  encode_max_depth = 1000, decode_max_depth = 1000, encode_number_precision = 14,
  encode_keep_buffer = true, sparse_convert = false, sparse_ratio = 2, sparse_safe = 10,
}
local cjson, json_settings = native.cjson, setmetatable(native.json_settings, { __index = JSON_DEFAULTS })

local function json_setting(name, value)
  if value ~= nil then
    if value == "on" or value == "off" then value = value == "on" end
    if type(value) ~= type(JSON_DEFAULTS[name]) then error("bad value for " .. name, 2) end
    json_settings[name] = value
  end
  return json_settings[name]
end

function cjson.encode_sparse_array(convert, ratio, safe)
  return json_setting("sparse_convert", convert), json_setting("sparse_ratio", ratio),
    json_setting("sparse_safe", safe)
end

for _, name in ipairs({ "encode_max_depth", "decode_max_depth", "encode_number_precision", "encode_keep_buffer" }) do
  cjson[name] = function(value) return json_setting(name, value) end
end

for name, library in pairs({
  string = string, table = table, math = math, coroutine = coroutine, cjson = cjson,
  redis = native.redis, cmsgpack = native.cmsgpack, struct = native.struct, bit = native.bit,
}) do
  visible[name] = protect(library)
end
visible.server = visible.redis
getmetatable("").__metatable = protect({ __index = visible.string })

setmetatable(visible, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})

local function enter(script, keys, arguments)
  if seeded then native.seed() end
  for name in pairs(json_settings) do json_settings[name] = nil end
  visible.KEYS, visible.ARGV, seeded = keys, arguments, false
  local succeeded, result = xpcall(script, native.locate)
  visible.KEYS, visible.ARGV = nil, nil
  return succeeded, result
end

return environment, enter
