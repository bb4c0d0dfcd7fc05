//! Bitmaps and HyperLogLogs.

use crate::process::check;

#[test]
fn bits_are_set_counted_found_and_combined() {
    check(
        "
        SETBIT b 1 1 => :0
        SETBIT b 7 1 => :0
        SETBIT b 7 1 => :1
        GET b => $A
        SETBIT b 1000 1 => :0
        GETBIT b 1000 => :1
        GETBIT b 4294967296 => -ERR bit offset is not an integer or out of range
        SETBIT b 0 2 => -ERR bit is not an integer or out of range
        BITCOUNT b => :3
        BITCOUNT b 2 1000 BIT => :2
        BITCOUNT b 1 -2 => :0
        BITCOUNT b 1 => -ERR syntax error
        BITPOS b 1 1 => :1000
        BITPOS b 1 2 6 BIT => :-1
        BITPOS none 0 => :0
        SET empty \"\" => +OK
        BITPOS empty 0 => :-1
        SET zero \"\\x00\" => +OK
        BITOP NOT ones zero => :1
        BITPOS ones 0 => :8
        BITPOS ones 0 0 -1 => :-1
        BITOP AND out b ones => :126
        BITCOUNT out => :2
        BITOP XOR out out b none => :126
        BITPOS out 1 => :1000
        BITOP NOT out b b => -ERR BITOP NOT must be called with a single source key.
        BITOP OR out none => :0
        EXISTS out => :0
        ",
    );
}

#[test]
fn fields_wrap_saturate_or_fail() {
    check(
        "
        BITFIELD f GET u8 0 => *[:0]
        EXISTS f => :0
        BITFIELD f SET i5 3 -2 GET u8 0 INCRBY i5 3 20 => *[:0 :30 :-14]
        BITFIELD f OVERFLOW SAT INCRBY u4 #3 99 SET i64 16 9223372036854775807 INCRBY i64 16 1 => *[:15 :0 :9223372036854775807]
        BITFIELD f OVERFLOW FAIL INCRBY u1 159 2 => *[$-1]
        STRLEN f => :20
        BITFIELD f SET u8 0 1 GET u64 0 => -ERR Invalid bitfield type...
        BITFIELD f OVERFLOW NEVER => -ERR Invalid OVERFLOW type specified
        BITFIELD_RO f SET u8 0 1 => -ERR BITFIELD_RO only supports the GET subcommand
        BITFIELD_RO f GET u8 0 => *[:18]
        ",
    );
}

#[test]
fn a_bitmap_cannot_outgrow_the_limit_on_values() {
    check(
        "
        SETBIT b 4294967295 1 => -ERR string exceeds maximum allowed size...
        BITFIELD b SET u8 0 1 SET u8 4000000000 1 => -ERR string exceeds maximum allowed size...
        EXISTS b => :0
        ",
    );
}

/// The counts and lengths are those that Redis gives.
#[test]
fn estimates_agree_with_redis_both_sparse_and_dense() {
    let elements =
        |range: std::ops::Range<usize>| range.map(|index| format!(" element{index}")).collect::<String>();
    let (few, many) = (elements(0..500), elements(400..4000));
    check(&format!(
        "
        PFADD few{few} => :1
        PFADD few element7 => :0
        PFCOUNT few => :501
        STRLEN few => :1063
        PFADD many{many} => :1
        PFCOUNT many => :3649
        STRLEN many => :12304
        PFCOUNT few none many => :4068
        EXPIRE few 100 => :1
        PFMERGE few many => +OK
        PFCOUNT few => :4068
        PFADD many{few} => :1
        PFCOUNT many => :4068
        PERSIST few => :1
        PFADD empty => :1
        PFCOUNT empty => :0
        APPEND empty x => :19
        PFCOUNT empty many => -INVALIDOBJ Corrupted HLL object detected
        SET text HYLL => +OK
        PFADD text x => -WRONGTYPE Key is not a valid HyperLogLog string value.
        "
    ));
}
