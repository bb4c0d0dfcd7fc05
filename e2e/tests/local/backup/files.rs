//! Old files and damaged ones.

use std::fs;
use std::io::Cursor;

use anyhow::Result;
use serde_json::json;
use shoal_e2e::Reply;
use shoal_operator::backup::Inventory;

use super::{assert_says, contents, fill, operator, url};
use crate::encryption::encrypted;
use crate::support::{Alone, check};

/// Never make this again: it stands for the files that users have.
const VERSION_1: &[u8] = include_bytes!("version-1.backup");

#[test]
fn a_backup_of_version_1_is_restored() -> Result<()> {
    let dev = encrypted(json!({"nodes": 1}))?;
    let (client, file) = (&mut dev.node(0).client()?, &dev.path("backup"));
    fs::write(file, VERSION_1)?;
    assert_says(
        operator("restore", file, &url(dev.node(0))),
        true,
        "8 keys restored, 0 existing keys kept, 1 expired",
    );
    let rows = contents(dev.node(0))?.into_iter();
    let rows =
        rows.map(|((db, key), (elements, at_ms))| format!("{db} {key} {} {at_ms}", elements.join(",")));
    let expected = [
        "0 hash a=1,b=two -1",
        "0 list x,7,x 99999999999999",
        "0 secret:set hidden -1",
        "0 secret:text hidden -1",
        "0 text plain 99999999999999",
        "1 pieces edited,second,third -1",
        "15 set -3,m -1",
        "15 zset low,-1.5,high,inf -1",
    ];
    assert_eq!(Vec::from_iter(rows), expected);
    check(client, &[("DBSIZE", "5")])
}

#[test]
fn a_file_that_is_cut_or_flipped_anywhere_is_refused_and_changes_nothing() -> Result<()> {
    let (alone, folder) = (Alone::start()?, tempfile::tempdir()?);
    let (client, file, url) =
        (&mut alone.node().client()?, &folder.path().join("backup"), &url(alone.node()));
    fill(client, "", 3000)?;
    operator("backup", file, url)?;
    assert_says(operator("restore --check", file, "none"), true, "is sound, and has 4 keys");
    client.expect_ok(&["FLUSHALL"])?;

    let (whole, seed) = (fs::read(file)?, fastrand::u64(..));
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for round in 0..300 {
        let mut bytes = if round % 3 == 0 { whole.clone() } else { VERSION_1.to_vec() };
        let at = random.usize(..bytes.len());
        if random.bool() {
            bytes.truncate(at)
        } else {
            bytes[at] ^= 1 << random.u8(..8)
        }
        assert!(Inventory::of(Cursor::new(&bytes)).is_err(), "round {round}");
        if round % 30 == 0 {
            fs::write(file, bytes)?;
            assert_says(operator("restore", file, url), false, "nothing was restored");
        }
    }
    check(client, &[("DBSIZE", "0")])?;
    assert!(client.call(&["SHOAL.RESTORE", "RECORDS", "KEEP", "not a record"])?.is_error("ERR a record"));
    assert_eq!(client.call(&["SHOAL.BACKUP", "KEY", "0", "absent", "1", "5"])?, Reply::Nil);
    Ok(())
}
