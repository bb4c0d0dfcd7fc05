//! Disks that are outdated, damaged, foreign or full.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::json;
use shoal_e2e::{Dataset, Reply, eventually};

use super::{always, copy_files, disk, file, kill_all, perform, start_again, verify_no_loss_is_reported};
use crate::support::Dev;

fn alter(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
    let mut bytes = fs::read(path)?;
    change(&mut bytes);
    Ok(fs::write(path, bytes)?)
}

#[test]
fn a_torn_tail_is_cut_off_and_a_corrupt_file_is_set_aside_and_refilled() -> Result<()> {
    let mut dev = Dev::start(always(json!({})))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    kill_all(&mut dev)?;
    alter(&file(&dev, 0, "log")?, |bytes| bytes.extend([7; 5]))?;
    let corrupt = file(&dev, 1, "snapshot")?;
    alter(&corrupt, |bytes| *bytes.last_mut().unwrap() ^= 1)?;

    Dataset::SMALL.verify(&mut start_again(&mut dev)?)?;
    dev.wait_to_print("LogTailCut")?;
    dev.wait_to_print("FilesSetAside")?;
    ensure!(disk(&dev, 1).join("set-aside").join(corrupt.file_name().unwrap()).is_file());

    // The refilled node is all that is left.
    kill_all(&mut dev)?;
    [0, 2].into_iter().try_for_each(|index| fs::remove_dir_all(disk(&dev, index)))?;
    Dataset::SMALL.verify(&mut start_again(&mut dev)?)
}

#[test]
fn an_outdated_disk_brings_back_no_deleted_value_even_when_it_is_the_only_one() -> Result<()> {
    let mut dev = Dev::start(always(json!({})))?;
    Dataset::SMALL.write(&mut dev.node(0).client()?)?;
    kill_all(&mut dev)?;
    let old = dev.path("old");
    copy_files(&disk(&dev, 0), &old)?;
    let kept = Dataset::SMALL.cut_to(500, &mut start_again(&mut dev)?)?;

    kill_all(&mut dev)?;
    copy_files(&old, &disk(&dev, 0))?;
    let mut client = start_again(&mut dev)?;
    dev.wait_to_print("DiskOutdated")?;
    kept.verify(&mut client)?;
    assert_eq!(perform(&mut client, "DBSIZE")?, Reply::Integer(500));

    kill_all(&mut dev)?;
    copy_files(&old, &disk(&dev, 0))?;
    [1, 2].into_iter().try_for_each(|index| fs::remove_dir_all(disk(&dev, index)))?;
    assert_eq!(perform(&mut start_again(&mut dev)?, "DBSIZE")?, Reply::Integer(0));
    dev.wait_to_print("started again empty")
}

/// The writes are numbered, so the right outcomes are the states after some number of them.
#[test]
fn files_that_are_cut_or_flipped_at_random_give_an_earlier_state_or_nothing() -> Result<()> {
    const WRITES: usize = 300;
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut dev = Dev::start(always(json!({"nodes": 1})))?;
    let (mut client, saved) = (dev.node(0).client()?, dev.path("saved"));
    let element = |number: usize| format!("{number:0500}");
    (0..WRITES)
        .try_for_each(|number| perform(&mut client, &format!("RPUSH list {}", element(number))).map(drop))?;
    kill_all(&mut dev)?;
    copy_files(&disk(&dev, 0), &saved)?;
    let map = fs::read(dev.path("data/map"))?;

    for (extension, cut) in
        [("log", true), ("log", true), ("log", false), ("snapshot", true), ("snapshot", false)]
    {
        copy_files(&saved, &disk(&dev, 0))?;
        fs::write(dev.path("data/map"), &map)?;
        alter(&file(&dev, 0, extension)?, |bytes| match random.usize(..bytes.len()) {
            at if cut => bytes.truncate(at),
            at => bytes[at] ^= 1 << random.u8(..8),
        })?;
        let Reply::Array(found) = perform(&mut start_again(&mut dev)?, "LRANGE list 0 -1")? else {
            panic!("no list")
        };
        ensure!(found.iter().enumerate().all(|(number, found)| *found == Reply::text(element(number))));
        if (extension, cut) != ("log", true) {
            dev.wait_to_print("FilesSetAside")?;
            ensure!(found.is_empty(), "{} elements came from a damaged {extension}", found.len());
        }
        ensure!(!dev.output()?.contains("ProcessExited"), "the node crashed");
        kill_all(&mut dev)?;
    }

    copy_files(&saved, &disk(&dev, 0))?;
    fs::write(dev.path("data/map"), &map)?;
    fs::write(dev.path("data/cluster"), "demo another\n")?;
    assert_eq!(perform(&mut start_again(&mut dev)?, "DBSIZE")?, Reply::Integer(0));
    dev.wait_to_print("is of another cluster")
}

#[test]
fn a_full_disk_raises_a_condition_and_only_always_then_refuses_writes() -> Result<()> {
    let data = Dataset { prefix: "much", keys: 3000, value_bytes: 1000 };
    let mut dev = Dev::start(json!({"nodes": 1, "persistence": {"size": "2Mi"}}))?;
    let mut client = dev.node(0).client()?;
    data.write(&mut client)?;
    dev.wait_for(|status| {
        ensure!(status.holds("Degraded")? == "DiskFull");
        Ok(())
    })?;
    client.expect_ok(&["SET", "while", "full"])?;
    ensure!(
        dev.node(0)
            .http_get("/metrics")?
            .lines()
            .any(|it| it.starts_with("shoal_disk_failing") && it.ends_with(" 1"))
    );

    dev.edit(always(json!({})))?;
    eventually(|| {
        ensure!(client.call(&["DEL", "absent"])?.is_error("MISCONF"));
        Ok(())
    })?;
    ensure!(client.call(&["SET", "refused", "1"])?.is_error("MISCONF"));
    data.verify(&mut client)?;

    dev.apply(json!({"persistence": {"size": "64Mi"}}))?;
    client.expect_ok(&["SET", "afterwards", "1"])?;
    kill_all(&mut dev)?;
    let mut client = start_again(&mut dev)?;
    data.verify(&mut client)?;
    let expected = Reply::Array(vec![Reply::text("full"), Reply::Nil, Reply::text("1")]);
    assert_eq!(perform(&mut client, "MGET while refused afterwards")?, expected);
    verify_no_loss_is_reported(&dev)
}
