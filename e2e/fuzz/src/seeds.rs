//! Where the fuzzer starts: words and inputs made from the node's own command table.

use shoal_resp::Value;

use crate::NODE;

const OPTIONS: &str = "nx xx gt lt ch incr get ex px exat pxat keepttl persist count match type rank maxlen \
    left right before after min max limit rev byscore bylex withscore withscores withvalues weights aggregate \
    sum by store alpha desc replace db async bit byte and or xor not set incrby overflow wrap sat fail \
    i64 u63 i1 #1 len idx minmatchlen withmatchlen on off bcast prefix optin optout noloop redirect";
const EDGES: &str = "0 1 -1 2147483647 4294967295 4294967296 9223372036854775807 -9223372036854775808 \
    18446744073709551615 1e308 5e-324 inf -inf nan (1 [a - + * [^a-z]";
const EXAMPLES: &[&str] = &[
    "*3\r\n$3\r\nSET\r\n$1\r\ns\r\n$2\r\n\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\ns\r\n",
    "hello 3\nclient tracking on\nget s\nset s \"\\x00\" px 100 get\nhgetall h\n",
    "watch s\nmulti\nincr s\nlmove l m left right\nblpop n 0\nexec\n",
    "config set notify-keyspace-events KEA\nhello 3\npsubscribe *\ndel s h\npublish a b\n",
    "zrange z (1 inf byscore limit 0 1 withscores\nzunionstore d 2 z t weights 2 -inf aggregate min\n",
    "bitfield s overflow sat incrby i64 #1 -1 get u63 3\nbitpos s 0 1 -1 bit\nbitop not d s\n",
    "sort l by h->* limit 0 2 get # alpha desc store d\nlcs s s idx minmatchlen 1\n",
    "pfadd p a b\nsetrange p 16 \"\\x7f\\xff\"\npfcount p\npfmerge d p\n",
    "lmpop 2 n l left count 2\nzmpop 1 z max count 9\nlpos l a rank -1 count 0 maxlen 2\n",
    "eval \"return {redis.pcall('hgetall', KEYS[1]), cjson.encode(cjson.decode(ARGV[1]))}\" 1 h [1,{}]\n",
    "eval \"return {struct.unpack(ARGV[1], ARGV[2])}\" 0 >bi2c0 \"a\\x00\\x01b\"\n",
    "eval \"return cmsgpack.pack(cmsgpack.unpack(ARGV[1]))\" 0 \"\\x92\\x01\\xa1a\"\n",
    "eval \"return {string.gsub(ARGV[1], ARGV[2], ARGV[3])}\" 0 a(b)c (%a)%b()[^d]- %1\n",
];

/// The name and arity of each command and subcommand.
fn commands() -> Vec<(String, i64)> {
    let ask = |request: &[u8]| {
        let reply = NODE.with(|node| node.feed(request));
        Value::read(&mut &reply[..]).expect("COMMAND answers").into_elements()
    };
    let describe = |name: Value| {
        let name = String::from_utf8_lossy(name.bytes().expect("a name is a string")).into_owned();
        let info = ask(format!("COMMAND INFO {name}\n").as_bytes()).remove(0).into_elements();
        (name.replace('|', " "), info[1].integer().expect("an arity is a number"))
    };
    ask(b"COMMAND LIST\n").into_iter().map(describe).collect()
}

pub fn words() -> Vec<String> {
    let arguments = OPTIONS.split(' ').chain(EDGES.split(' ')).map(|word| format!(" {word}"));
    commands().into_iter().map(|(name, _)| format!("\n{name} ")).chain(arguments).collect()
}

/// Each command with the least arguments that it takes, on the key that its first letter suggests.
pub fn seeds() -> Vec<String> {
    let seed = |(name, arity): (String, i64)| {
        let keys: &[&str] = match name.trim_start_matches('b').as_bytes()[0] {
            b'h' => &["h"],
            b'l' | b'r' => &["l"],
            b'z' => &["z"],
            b's' => &["s", "t"],
            _ => &["s"],
        };
        let count = (arity.unsigned_abs() as usize).saturating_sub(name.split(' ').count());
        let line = |key: &&str| {
            let arguments = std::iter::once(*key).chain(std::iter::repeat("1")).take(count);
            format!("{name} {}\n", arguments.collect::<Vec<_>>().join(" "))
        };
        keys.iter().map(line).collect()
    };
    commands().into_iter().map(seed).chain(EXAMPLES.iter().map(|example| example.to_string())).collect()
}
