//! No bytes in a snapshot or a log make its decoders panic, and no damage to a good file goes unnoticed.

use shoal_format::{Keyring, Kind, Writer};
use shoal_map::{Position, Vnode};
use shoal_node::scan_file;
use shoal_replication::{RANKS, Record, Standing};

use crate::backups;
use crate::peers::EFFECTS;

const SNAPSHOT: &[u8] = include_bytes!("../../tests/local/persistence/version-1/00000002.snapshot");
const LOG: &[u8] = include_bytes!("../../tests/local/persistence/version-1/00000002.log");

/// The one target has backups too.
pub fn check(input: &[u8]) {
    scan(input);
    backups::check(input);
}

pub fn seeds() -> Vec<Vec<u8>> {
    [disk_seeds(), backups::seeds()].concat()
}

/// A fuzzer cannot guess checksums, so the input is also tried as the block of a file that has the right ones.
fn scan(input: &[u8]) {
    let keyring = Keyring::new(&[[7; 32]]).expect("the key is long enough");
    for (kind, keyring) in [(Kind::Snapshot, None), (Kind::Log, Some(&keyring))] {
        let _any_outcome = scan_file(input, kind, keyring);
        let _any_outcome = scan_file(&file_of(input, kind, keyring), kind, keyring);
    }
}

fn file_of(block: &[u8], kind: Kind, keyring: Option<&Keyring>) -> Vec<u8> {
    let mut file = Writer::create(Vec::new(), kind, 1, b"1 plain fuzz").expect("a vector takes it");
    file.block(block, keyring).and_then(|()| file.finish()).expect("a vector takes it")
}

/// Whole files, and a block with each kind of record.
fn disk_seeds() -> Vec<Vec<u8>> {
    vec![SNAPSHOT.to_vec(), LOG.to_vec(), records()]
}

fn records() -> Vec<u8> {
    let (at, mut block) = (Position::default(), Vec::new());
    for record in [
        Record::Write { at, effect: EFFECTS },
        Record::Patch { below: 9, effect: EFFECTS },
        Record::Import { ranks: 0..RANKS, entries: EFFECTS, mixes: true },
        Record::Ahead { rank: 1, part: EFFECTS },
        Record::Clear(Some(at)),
        Record::Stand(Standing { position: None, mixed: true }),
        Record::Entries { ranks: 5..6, entries: EFFECTS },
        Record::Piece { rank: 5, part: EFFECTS },
    ] {
        record.encode(Vnode(300), &mut block);
    }
    block
}

#[cfg(test)]
mod tests {
    use shoal_format::ReadError;

    use super::*;

    #[test]
    fn the_seeds_decode_and_their_mutations_do_not_panic() {
        assert_eq!(scan_file(&file_of(&records(), Kind::Log, None), Kind::Log, None).unwrap(), 6 * 3);
        crate::mutate(&disk_seeds(), scan);
    }

    #[test]
    fn every_flip_is_noticed_and_every_cut_leaves_at_most_a_part_of_a_log() {
        for (file, kind) in [(SNAPSHOT, Kind::Snapshot), (LOG, Kind::Log)] {
            let whole = scan_file(file, kind, None).unwrap();
            for at in 0..file.len() {
                let mut flipped = file.to_vec();
                flipped[at] ^= 1 << (at % 8);
                assert!(scan_file(&flipped, kind, None).is_err(), "a flip at {at} of the {kind}");
                match scan_file(&file[..at], kind, None) {
                    Err(ReadError::Torn { offset }) => assert!(offset <= at as u64),
                    Ok(effects) => {
                        assert!(kind == Kind::Log && effects < whole, "a cut at {at} of the {kind}")
                    }
                    Err(error) => panic!("a cut at {at} of the {kind}: {error}"),
                }
            }
        }
    }
}
