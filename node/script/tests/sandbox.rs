//! Scripts in, replies out.

use std::cell::Cell;
use std::rc::Rc;

use shoal_resp::{Args, Protocol};
use shoal_script::{Host, STACK_BYTES, Sandbox, Script};

const MEMORY_BYTES: usize = 2 << 20;

/// Replies to a call with the call's second word, and cancels after so many checks.
struct Echo(Cell<u32>);

impl Host for Echo {
    fn call(&self, args: Args<'_>, _: Protocol) -> Vec<u8> {
        [args.get(1).unwrap_or_default(), b"\r\n"].concat()
    }

    fn is_cancelled(&self) -> bool {
        self.0.replace(self.0.get().saturating_sub(1)) == 0
    }

    fn log(&self, _: u8, _: &str) {}
}

/// Each line is a script, ` => `, and a part of its RESP3 reply or error, with spaces for line ends.
fn check(checks: u32, cases: &'static str) {
    let run = move || {
        let mut sandbox = Sandbox::new(MEMORY_BYTES);
        for line in cases.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (text, expected) = line.split_once(" => ").unwrap();
            let (script, none) = (Script::new(text.as_bytes()).unwrap(), Args { buffer: &[], spans: &[] });
            let reply = match sandbox.run(&script, (none, 0), Protocol::Resp3, Rc::new(Echo(checks.into()))) {
                Ok(reply) => String::from_utf8_lossy(&reply).replace("\r\n", " "),
                Err(error) => error,
            };
            assert!(reply.contains(expected), "{text}\n   gave: {reply}\n wanted: {expected}");
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run).unwrap().join().unwrap();
}

#[test]
fn values_and_replies_convert_as_in_redis() {
    check(
        u32::MAX,
        r#"
        return {1, -2.9, 'a', true, false, {ok='fine'}, nil, 7} => *6 :1 :-2 $1 a :1 _ +fine
        return {{double=1.5}, {map={a=1}}, {set={b=0}}, {big_number='12'}} => *4 ,1.5 %1 $1 a :1 ~1 $1 b (12
        return {redis.error_reply('bad'), redis.error_reply('MY own')} => *2 -ERR bad -MY own
        redis.setresp(3) return {true, false} => *2 #t #f
        return tostring(redis.call('x', '$-1')) => false
        redis.setresp(3) return redis.call('x', '%1\r\n:5\r\n,2.5').map[5].double * 2 => :5
        return redis.call('x', '-WRONGTYPE no') => WRONGTYPE no script: 
        return redis.call('x', '-WRONGTYPE no') => , on @user_script:1.
        return redis.pcall('x', '-WRONGTYPE no').err => $12 WRONGTYPE no
        return {pcall(redis.call, 'x', '-ERR no')} => *2 _ $6 ERR no
        return {xpcall(function() redis.call('x', '-ERR no') end, function(e) return e.err end)} => $6 ERR no
        return redis.call('x', {}) => must be strings or integers
        error({err='MINE too'}) => MINE too script:
        return nothing => ERR user_script:1: Script attempted to access nonexistent global variable 'nothing'
        return ( => ERR Error compiling script (new function): user_script:1:
        return redis.sha1hex('') => da39a3ee5e6b4b0d3255bfef95601890afd80709
        local t = {} t[1] = t return t => *1 -ERR reached lua stack limit
        "#,
    );
}

#[test]
fn libraries_give_what_those_of_redis_give() {
    check(
        u32::MAX,
        r#"
        return cjson.encode({1, 'a/\n', {b=0.1}, {}, cjson.null, 1e15}) => [1,"a\/\n",{"b":0.1},{},null,1e+15]
        return cjson.decode(' {"a": [1, "\\ud83d\\ude00\\t"]} ').a => *2 :1 $5 😀
        return {pcall(cjson.decode, '[1,]')} => Expected value but found T_ARR_END at character 4
        return cjson.decode('') => ERR user_script:1: Expected value but found T_END at character 1 script:
        return cjson.decode(('['):rep(5000)) => too many nested data structures (1001)
        return cjson.encode({[100]=1}) => excessively sparse array
        cjson.encode_number_precision(2) return cjson.encode(math.pi) => $3 3.1
        return cjson.encode(math.pi) => 3.1415926535898
        return {cmsgpack.pack(-129, 256, {a=true}):byte(1, -1)} => :209 :255 :127 :205 :1 :0 :129 :161 :97 :195
        return {cmsgpack.unpack(cmsgpack.pack(-2^40, {'a', {7}}))} => *2 :-1099511627776 *2 $1 a *1 :7
        return cmsgpack.unpack('\221\255\255\255\255') => Missing bytes in input.
        return {struct.unpack('>hBc0s', struct.pack('>hBc0s', -2, 2, 'ab', 'c'))} => *4 :-2 $2 ab $1 c :8
        return struct.size('!4bid') => :16
        return {bit.band(255, 15, 6), bit.lshift(1, 31), bit.tohex(-1, -2)} => :6 :-2147483648 $2 FF
        return {('a.b'):find('.', 1, true), ('k=v(1(2))'):match('^(%a)=()%w+(%b())$')} => *4 :2 $1 k :3 $6 (1(2))
        return {('abc'):gsub('%w', '%0%%'), ('abc'):gsub('', '-')} => $6 a%b%c% $7 -a-b-c- :4
        return {('a b'):gsub('(%a) (%a)', '%2 %1'), ('xy'):gsub('.', {x=1})} => $3 b a $2 1y :2
        local t = {} for w in ('TH (q) x'):gmatch('%f[%a][^]%s)]+') do t[#t+1] = w end return t => *3 $2 TH $1 q $1 x
        local t = {3, 1} table.insert(t, 1, 2) table.sort(t) return t => *3 :1 :2 :3
        math.randomseed(1) local a = math.random(9999) math.randomseed(1) return a == math.random(9999) => :1
        return loadstring('return #KEYS')() => :0
        "#,
    );
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_no_trace() {
    check(
        u32::MAX,
        r#"
        for _, name in ipairs({'os', 'io', 'debug', 'require', 'dofile', 'loadfile', 'getfenv', 'setfenv', 'newproxy', 'print'}) do if rawget(_G, name) then return name end end return 0 => :0
        return string.dump or ('').dump or 0 => :0
        return {select(2, loadstring('\27Lua'))} => binary chunk
        return loadstring('return os')() => nonexistent global variable 'os'
        x = 1 => user_script:1: Attempt to modify a readonly table
        redis.call = 1 => readonly table
        rawset(_G, 'x', 1) => readonly table
        table.insert(string, 1) => readonly table
        getmetatable('').__index.len = 1 => readonly table
        setmetatable(_G, nil) => protected metatable
        "#,
    );
}

#[test]
fn a_cancelled_script_cannot_go_on() {
    check(
        500,
        r#"
        while true do end => stopped
        while true do pcall(function() while true do end end) end => stopped
        local function spin() while true do end end while true do xpcall(spin, spin) end => stopped
        while true do coroutine.resume(coroutine.create(function() while true do end end)) end => stopped
        local function f(n) if n > 0 then coroutine.wrap(f)(n-1) coroutine.wrap(f)(n-1) end end f(90) => stopped
        return ('a'):rep(9999):find('.-.-.-.-b') => stopped
        local t = {} for _ = 1, 60 do t = {t, t} end return cjson.encode(t) => stopped
        return ('a'):rep(9999):find(('a?'):rep(9999)) => pattern too complex
        return #(''):rep(2^31 - 1) => :0
        table.insert({}, -2^31, 1) => out of bounds
        return unpack({}, 0, 2^31 - 1) => too many results
        "#,
    );
}

#[test]
fn a_script_stays_within_its_memory() {
    check(
        u32::MAX,
        r#"
        local s = 'a' while true do s = s .. s end => OOM the script went over its limit of 2097152 bytes
        local t = {} while true do t = {t} end => OOM
        local s, t = ('a'):rep(1e5), {} for i = 1, 99 do t[i] = s end return t => OOM
        local s, t = ('a'):rep(1e5), {} for i = 1, 99 do t[i] = s end return redis.call(unpack(t)) => OOM
        local s, t = ('a'):rep(1e5), {} for i = 1, 99 do t[i] = s end return cmsgpack.pack(t) => OOM
        return cjson.decode('[' .. ('{},'):rep(1e5) .. '1]') => OOM
        local t = {} for i = 1, 7995 do t[i] = ':' .. i end pcall(redis.call, unpack(t)) return 1 => :1
        return cmsgpack.unpack(('\144'):rep(7999)) => stack overflow
        return #('a'):rep(5e5) => :500000
        "#,
    );
}
