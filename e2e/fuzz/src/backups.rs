//! No bytes in a backup make its decoders panic, nor a node that restores them.

use shoal_format::backup::{MAX_RECORD_BYTES, Record, VERSION};
use shoal_format::{Kind, ReadError, Reader};

use crate::NODE;

const BACKUP: &[u8] = include_bytes!("../../tests/local/backup/version-1.backup");

/// The input is tried as a file, and as the records of a block.
pub(crate) fn check(input: &[u8]) {
    let _any_outcome = blocks(input);
    for (record, bytes) in Record::all(input).flatten() {
        let mut encoded = Vec::new();
        record.encode(&mut encoded);
        assert_eq!(encoded, bytes, "a record has one encoding");
    }
    restore(input);
}

/// A whole file, and those of its records that need no key.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let records = blocks(BACKUP).expect("the backup is sound");
    let plain = Record::all(&records).flatten().filter(|(record, _)| !record.is_sealed);
    vec![BACKUP.to_vec(), plain.flat_map(|(_, bytes)| bytes).copied().collect()]
}

/// What they hold, joined.
fn blocks(file: &[u8]) -> Result<Vec<u8>, ReadError> {
    let (mut reader, mut records) =
        (Reader::open(file, Kind::Backup, VERSION, MAX_RECORD_BYTES)?, Vec::new());
    while let Some(block) = reader.block(None)? {
        records.extend_from_slice(block);
    }
    Ok(records)
}

/// Returns the node's reply.
fn restore(records: &[u8]) -> Vec<u8> {
    let head =
        format!("*4\r\n$13\r\nSHOAL.RESTORE\r\n$7\r\nRECORDS\r\n$7\r\nREPLACE\r\n${}\r\n", records.len());
    NODE.with(|node| {
        let reply = node.feed(&[head.as_bytes(), records, b"\r\n"].concat());
        node.clear(Record::all(records).flatten().map(|(record, _)| record.key));
        reply
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_are_restored_and_their_mutations_do_not_panic() {
        let reply = restore(&seeds()[1]);
        assert!(reply.starts_with(b"*3\r\n"), "{}", reply.escape_ascii());
        crate::mutate(&seeds(), check);
    }
}
