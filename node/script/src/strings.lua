-- Replaces the string functions that could run for ever in C, or overflow its stack.

local native = ...
local scan, sub, concat = native.scan, string.sub, table.concat
local error, type, select = error, type, select

-- Pieces are joined this many at a time, since each costs more memory than a short text.
local PIECES_AT_ONCE = 512

string.dump, string.gfind = nil, nil
string.find, string.match, string.rep = native.find, native.match, native.rep

local function text_argument(value, position, name)
  if type(value) ~= "string" and type(value) ~= "number" then
    error("bad argument #" .. position .. " to '" .. name .. "' (string expected, got " .. type(value) .. ")", 3)
  end
  return value .. ""
end

function string.gmatch(text, pattern)
  text, pattern = text_argument(text, 1, "gmatch"), text_argument(pattern, 2, "gmatch")
  local from = 1
  local function advance(first, last, ...)
    if not first then return end
    from = last < first and first + 1 or last + 1
    return ...
  end
  return function() return advance(scan(text, pattern, from, false)) end
end

local function expand(template, whole, ...)
  local result, from = "", 1
  while true do
    local at = native.find(template, "%", from, true)
    if not at then return result .. sub(template, from) end
    local piece = sub(template, at + 1, at + 1)
    if piece == "0" then
      piece = whole
    elseif piece >= "1" and piece <= "9" then
      piece = select(piece + 0, ...) or error("invalid capture index", 0)
    end
    result, from = result .. sub(template, from, at - 1) .. piece, at + 2
  end
end

local function substitute(text, with, is_template, first, last, ...)
  if not first then return end
  local kind, value = type(with), with
  if kind == "function" then
    value = with(...)
  elseif kind == "table" then
    value = with[(...)]
  elseif is_template then
    value = expand(with, sub(text, first, last), ...)
  end
  if value and type(value) ~= "string" and type(value) ~= "number" then
    error("invalid replacement value (a " .. type(value) .. ")", 0)
  end
  return first, last, value or sub(text, first, last)
end

function string.gsub(text, pattern, with, limit)
  text, pattern = text_argument(text, 1, "gsub"), text_argument(pattern, 2, "gsub")
  if type(with) ~= "function" and type(with) ~= "table" then with = text_argument(with, 3, "gsub") end
  limit = limit and math.floor(limit) or #text + 1
  if sub(pattern, 1, 1) == "^" and limit > 1 then limit = 1 end
  local is_template = type(with) == "string" and native.find(with, "%", 1, true)
  local joined, pieces, count, from, copied = {}, {}, 0, 1, 0
  while count < limit do
    local first, last, value = substitute(text, with, is_template, scan(text, pattern, from, true))
    if not first then break end
    pieces[#pieces + 1] = sub(text, copied + 1, first - 1) .. value
    if #pieces == PIECES_AT_ONCE then joined[#joined + 1], pieces = concat(pieces), {} end
    count, copied, from = count + 1, last, last < first and first + 1 or last + 1
  end
  return concat(joined) .. concat(pieces) .. sub(text, copied + 1), count
end
