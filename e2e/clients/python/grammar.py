"""Random commands: mostly right, on a few keys of each type, and sometimes spoiled."""

import re
from random import Random

Command = list[str]

# In a template, a word in lower case is drawn from WORDS, `[...]` is optional, `{...}` comes one to
# three times, and `A|B` is a choice. `keys:kind` is a count followed by that many keys.
TEMPLATES = """
GET str; GETDEL str; GETSET str value; SETNX str value; STRLEN str; APPEND str value
SET str value [NX|XX] [GET] [KEEPTTL]; SET str value EX|PX ttl [NX|XX|GET]; SET str value EXAT|PXAT time [GET]
SETEX|PSETEX str ttl value; GETEX str [PERSIST]; GETEX str EXAT|PXAT time
GETRANGE|SUBSTR str index index; SETRANGE str offset value; MGET {any}; MSET|MSETNX {str value}
INCR|DECR str; INCRBY|DECRBY str integer; INCRBYFLOAT float fraction; LCS str str [LEN]
LCS str str IDX [MINMATCHLEN count] [WITHMATCHLEN]
SETBIT str offset bit; GETBIT str offset; BITCOUNT str [index index [BIT|BYTE]]
BITPOS str bit [index [index [BIT|BYTE]]]; BITOP AND|OR|XOR str {str}; BITOP NOT str str
BITFIELD str {[OVERFLOW WRAP|SAT|FAIL] SET|INCRBY width place integer}; BITFIELD|BITFIELD_RO str {GET width place}
PFADD hll [{member}]; PFCOUNT {hll}; PFMERGE hll [{hll}]
DEL|UNLINK|EXISTS|TOUCH {any}; TYPE any; RENAME|RENAMENX any any; COPY any any [DB db] [REPLACE]; MOVE any db
EXPIRE|PEXPIRE any ttl [NX|XX]; EXPIREAT|PEXPIREAT any time [NX|XX]; PERSIST any
TTL|PTTL|EXPIRETIME|PEXPIRETIME any; SELECT db; ECHO value; PING [value]
HSET|HMSET hash {member value}; HSET hash {member value}; HSETNX hash member value; HDEL|HMGET hash {member}
HGET|HEXISTS|HSTRLEN hash member; HLEN|HKEYS|HVALS|HGETALL hash; HINCRBY hash member integer
HINCRBYFLOAT hash float fraction; HRANDFIELD hash [count [WITHVALUES]]; HSCAN hash 0 COUNT 1000 [MATCH glob]
LPUSH|RPUSH list {member}; LPUSH|RPUSH|LPUSHX|RPUSHX list {member}; LPOP|RPOP list [count]; LLEN list
LRANGE|LTRIM list index index; LRANGE list 0 -1; LINDEX list index; LSET|LREM list index member
LINSERT list BEFORE|AFTER member member; LPOS list member [RANK index] [COUNT count] [MAXLEN count]
RPOPLPUSH list list; LMOVE list list LEFT|RIGHT LEFT|RIGHT; LMPOP keys:list LEFT|RIGHT [COUNT count]
SORT|SORT_RO list|zset [LIMIT index count] [ASC|DESC] [ALPHA]; SORT list ALPHA [GET #] [GET h*->a] STORE list
RPUSH queue {member}; LPOP queue 3; SORT queue|lexical BY nosort [DESC] [GET s*]
SADD set {member}; SADD|SREM|SMISMEMBER set {member}; SISMEMBER set member; SCARD|SMEMBERS set
SMOVE set set member; SINTER|SUNION|SDIFF {set}; SINTERSTORE|SUNIONSTORE|SDIFFSTORE set {set}
SINTERCARD keys:set [LIMIT count]; SRANDMEMBER set [count]; SPOP set 0|1000|-1; SSCAN set 0 COUNT 1000 [MATCH glob]
ZADD zset {score member}; ZADD zset [NX|XX] [GT|LT] [CH] [INCR] {score member}; ZINCRBY zset score member
ZREM|ZMSCORE zset {member}; ZSCORE zset member; ZRANK|ZREVRANK zset member [WITHSCORE]; ZCARD zset
ZRANGE|ZREVRANGE zset index index [WITHSCORES]; ZRANGE zset 0 -1 [REV] WITHSCORES; ZCOUNT zset bound bound
ZRANGE zset bound bound BYSCORE [REV] [LIMIT index index] [WITHSCORES]; ZRANGESTORE zset zset index index [REV]
ZRANGEBYSCORE|ZREVRANGEBYSCORE zset bound bound [WITHSCORES] [LIMIT index index]
ZRANGESTORE zset zset bound bound BYSCORE [LIMIT count index]; ZPOPMIN|ZPOPMAX zset [count]
ZREMRANGEBYRANK zset index index; ZREMRANGEBYSCORE zset bound bound; ZMPOP keys:zset MIN|MAX [COUNT count]
ZUNION|ZINTER keys:zset [WEIGHTS score score] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]; ZDIFF keys:zset [WITHSCORES]
ZUNIONSTORE|ZINTERSTORE zset keys:zset [AGGREGATE SUM|MIN|MAX]; ZDIFFSTORE zset keys:zset
ZINTERCARD keys:zset [LIMIT count]; ZRANDMEMBER zset [count [WITHSCORES]]; ZSCAN zset 0 COUNT 1000 [MATCH glob]
ZADD lexical {0 member}; ZLEXCOUNT|ZREMRANGEBYLEX lexical edge edge; ZRANGE lexical edge edge BYLEX [REV]
ZRANGEBYLEX|ZREVRANGEBYLEX lexical edge edge [LIMIT count index]
EVAL script 2 any any value; EVAL_RO script 2 any any value; WATCH {any}; UNWATCH
"""
# These would wait, so they are used only in transactions, where they do not.
BLOCKING = """
BLPOP|BRPOP {list} timeout; BRPOPLPUSH list list timeout; BLMOVE list list LEFT|RIGHT LEFT|RIGHT timeout
BLMPOP timeout keys:list LEFT|RIGHT [COUNT count]; BZPOPMIN|BZPOPMAX {zset} timeout
BZMPOP timeout keys:zset MIN|MAX [COUNT count]
"""
# These visit every vnode, so they are rare.
SWEEPING = "DBSIZE; KEYS glob; FLUSHDB [ASYNC|SYNC]; SWAPDB db db"

SCRIPTS = [
    "return {KEYS[1], ARGV[1], #KEYS, 3.9, true, false, 'end', nil, 'unseen'}",
    "return redis.call('GET', KEYS[1])",
    "redis.call('SET', KEYS[1], ARGV[1]); return redis.pcall('INCR', KEYS[1])",
    "return {redis.pcall('LRANGE', KEYS[1], 0, -1), redis.call('TYPE', KEYS[2])}",
    "redis.setresp(3); return redis.pcall('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES')",
    "return redis.call('RPUSH', KEYS[2], KEYS[1], 7, 0.5)",
    "return cjson.encode({ARGV[1], cmsgpack.unpack(cmsgpack.pack(ARGV[1])), bit.tohex(#ARGV[1])})",
    "return {redis.sha1hex(ARGV[1]), struct.pack('>Hs', 258, 'a'), redis.status_reply('FINE')}",
    "return redis.error_reply('MINE no')",
]
KEYS = {
    kind: [f"{prefix}{name}" for name in "ab1"]
    for kind, prefix in {"str": "s", "hash": "h", "list": "l", "set": "t", "zset": "z"}.items()
}
EXTREMES = ["9223372036854775807", "-9223372036854775807", "9223372036854775808", "2147483648"]
WORDS = {
    "any": [key for keys in KEYS.values() for key in keys],
    # Kept from other commands. A HyperLogLog's bytes are private, an unsorted SORT must not meet a set,
    # the order by name is defined only where scores are equal, and Redis's sums of floats depend on the
    # processor unless they are exact.
    "queue": ["q"],
    "hll": ["p1", "p2", "p3"],
    "lexical": ["x1", "x2"],
    "float": ["float"],
    "fraction": ["0.5", "-1.25", "3", "1e3", "0", "inf", "nan", " 1"],
    "member": ["a", "b", "c", "ab", "1", "2", "10", "-3", "", "m" * 70],
    "value": ["a", "hello world", "0", "7", "-12", "007", "1.5", "", "\x00\xff\r\n", "v" * 300, *EXTREMES],
    "integer": ["0", "1", "-1", "5", "-300", "-9223372036854775808", *EXTREMES],
    "index": ["0", "0", "1", "2", "5", "-1", "-1", "-2", "-7", "100", "-100", *EXTREMES],
    "count": ["0", "1", "2", "3", "50", "-1", "-4"],
    "offset": ["0", "1", "7", "8", "100", "-1"],
    "bit": ["0", "1", "1", "2"],
    "width": ["u1", "u8", "i5", "i16", "u63", "i64", "u64"],
    "place": ["0", "3", "17", "#0", "#2", "-1"],
    "score": ["0", "1", "1", "2", "-1", "2.5", "-0.125", "1e15", "inf", "-inf"],
    "bound": ["-inf", "-inf", "+inf", "+inf", "0", "1", "(1", "2.5", "(2.5", "(", "nan"],
    "edge": ["-", "-", "+", "+", "[a", "(a", "[b", "(c", "[", "a"],
    # Nothing expires during a run, unless it does so at once.
    "ttl": ["100000000", "200000000", "0", "-1", "9223372036854775807"],
    "time": ["4102444800000", "4102444801500", "0", "-1", "9223372036854775807"],
    "timeout": ["0", "0", "0.5", "-1"],
    "db": ["0", "0", "0", "0", "1", "16", "-1"],
    "glob": ["*", "?", "a*", "[a-l]*", "[^s]?", "\\a"],
    "script": SCRIPTS,
}
JUNK = ["", "junk", "-1", "0", "1.5", "+1", "NX", "COUNT", "WITHSCORES", "99999999999999999999"]
PRIVATE_KEYS = {*WORDS["queue"], *WORDS["hll"], *WORDS["lexical"], *WORDS["float"]}


def split(templates: str) -> list[list[str]]:
    return [re.findall(r"[][{}]|[^][{} ]+", each) for each in re.split(r"[;\n]", templates.strip())]


class Grammar:
    def __init__(self, seed: int) -> None:
        self.random = Random(seed)
        self.usual, self.blocking, self.sweeping = split(TEMPLATES), split(BLOCKING), split(SWEEPING)

    def sequence(self) -> list[Command]:
        """One command, or a transaction."""
        roll = self.random.random()
        if roll < 0.002:
            return [self.command(self.sweeping)]
        if roll < 0.06:
            templates = self.usual + 8 * self.blocking
            body = [self.command(templates) for _ in range(self.random.randrange(5))]
            return [["MULTI"], *body, [self.random.choice(["EXEC"] * 9 + ["DISCARD"])]]
        return [self.command(self.usual)]

    def command(self, templates: list[list[str]]) -> Command:
        words = self.expand(self.random.choice(templates))
        if self.random.random() < 0.12 and len(words) > 1 and PRIVATE_KEYS.isdisjoint(words):
            place, junk = self.random.randrange(1, len(words)), self.random.choice(JUNK)
            spoiled = [words[:place], [*words, junk], [*words[:place], junk, *words[place + 1 :]]]
            return self.random.choice(spoiled)
        return words

    def expand(self, tokens: list[str]) -> Command:
        if not tokens:
            return []
        first, rest = tokens[0], tokens[1:]
        if first not in ("[", "{"):
            return self.draw(self.random.choice(first.split("|"))) + self.expand(rest)
        end, depth = 0, 1
        while depth := depth + (rest[end] in ("[", "{")) - (rest[end] in ("]", "}")):
            end += 1
        times = self.random.randint(0, 1) if first == "[" else self.random.randint(1, 3)
        return self.expand(rest[:end] * times + rest[end + 1 :])

    def draw(self, token: str) -> Command:
        if token.startswith("keys:"):
            count = self.random.randint(1, 3)
            return [str(count), *self.expand([token.removeprefix("keys:")] * count)]
        if token in KEYS:
            return [self.random.choice(KEYS[token] if self.random.random() < 0.92 else WORDS["any"])]
        return [self.random.choice(WORDS.get(token, [token]))]
