//! Pub/sub and client-side caching.

use crate::process::{Node, eventually};

#[test]
fn subscribers_get_messages_by_name_pattern_and_shard() {
    let node = Node::start(&[]);
    let (mut listener, mut speaker) = (node.connect(), node.connect());
    listener.check(
        "
        SUBSCRIBE news => *[$subscribe $news :1]
        PSUBSCRIBE n*s => *[$psubscribe $n*s :2]
        SSUBSCRIBE news => *[$ssubscribe $news :1]
        GET k => -ERR Can't execute 'get': only (P|S)SUBSCRIBE...
        PING => *[$pong $]
        ",
    );
    speaker.check(
        "
        PUBLISH news one => :2
        SPUBLISH news two => :1
        PUBSUB CHANNELS n* => *[$news]
        PUBSUB NUMSUB news none => *[$news :1 $none :0]
        PUBSUB NUMPAT => :1
        ",
    );
    for message in ["*[$message $news $one]", "*[$pmessage $n*s $news $one]", "*[$smessage $news $two]"] {
        assert_eq!(listener.reply(), message);
    }
    listener.check("UNSUBSCRIBE => *[$unsubscribe $news :1]\nRESET => +RESET\nGET k => $-1");
    speaker.check("PUBLISH news three => :0");
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped() {
    let node = Node::start(&["--memory-limit", "64Mi"]);
    let (mut listener, mut speaker) = (node.connect(), node.connect());
    listener.check("SUBSCRIBE news => *[$subscribe $news :1]");
    for _ in 0..400 {
        assert!(speaker.call(&[b"PUBLISH", b"news", &[b'x'; 200_000]]).starts_with(':'));
    }
    assert!(node.peak_bytes() < 40 << 20);
    let error = std::iter::repeat_with(|| listener.reply()).find(|reply| !reply.starts_with('*')).unwrap();
    assert!(error.starts_with("-ERR output buffer limit"), "{error}");
    drop(listener);
    eventually("it is gone", || speaker.inline("PUBLISH news x") == ":0");
}

#[test]
fn a_cache_hears_once_of_each_key_that_it_read() {
    let node = Node::start(&[]);
    let (mut cache, mut other) = (node.connect(), node.connect());
    cache.check(
        "HELLO 3 => %...\nCLIENT TRACKING ON NOLOOP => +OK\nMGET a b own => *[_ _ _]\nSET own 1 => +OK",
    );
    other.check("SET unread 1 => +OK\nSET a 1 => +OK\nSET a 2 => +OK\nSET b 1 PX 1 => +OK");
    assert_eq!([cache.reply(), cache.reply()], [">[$invalidate *[$a]]", ">[$invalidate *[$b]]"]);
    other.check("FLUSHALL => +OK");
    assert_eq!(cache.reply(), ">[$invalidate _]");

    cache.check(
        "
        CLIENT TRACKING ON BCAST => -ERR You can't switch BCAST mode...
        CLIENT TRACKING ON OPTIN => +OK
        CLIENT CACHING YES => +OK
        GET wanted => _
        GET unwanted => _
        CLIENT TRACKINGINFO => %[$flags ~[$on $optin] $redirect :0 $prefixes *[]]
        ",
    );
    other.check("SET unwanted 1 => +OK\nSET wanted 1 => +OK");
    assert_eq!(cache.reply(), ">[$invalidate *[$wanted]]");
}

#[test]
fn broadcasts_by_prefix_can_go_to_a_resp2_subscriber() {
    let node = Node::start(&[]);
    let (mut listener, mut cache) = (node.connect(), node.connect());
    let id = listener.inline("CLIENT ID")[1..].to_owned();
    listener.check("SUBSCRIBE __redis__:invalidate => *[$subscribe...");
    cache.check(&format!(
        "
        CLIENT TRACKING ON REDIRECT 999 => -ERR The client ID you want redirect to does not exist
        CLIENT TRACKING ON BCAST PREFIX a PREFIX ab => -ERR Prefix 'ab' overlaps...
        CLIENT TRACKING ON BCAST PREFIX user: REDIRECT {id} => +OK
        CLIENT GETREDIR => :{id}
        SET page:1 x => +OK
        SET user:1 x => +OK
        "
    ));
    assert_eq!(listener.reply(), "*[$message $__redis__:invalidate *[$user:1]]");
}
