//! What the memory of a node's process really holds. Linux lets an ancestor read it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use serde_json::json;

use super::{await_keys, encrypted};
use crate::support::check;

const VALUES: usize = 1000;

fn page_bytes() -> Result<usize> {
    let output = std::process::Command::new("getconf").arg("PAGESIZE").output()?;
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

/// The writable pages that are resident, as text.
fn memory(pid: u32) -> Result<String> {
    let (contents, pagemap) =
        (File::open(format!("/proc/{pid}/mem"))?, File::open(format!("/proc/{pid}/pagemap"))?);
    let (page_bytes, mut bytes) = (page_bytes()?, Vec::new());
    for line in
        fs::read_to_string(format!("/proc/{pid}/maps"))?.lines().filter(|line| line.contains(" rw-p "))
    {
        let (start, end) =
            line.split(' ').next().and_then(|range| range.split_once('-')).context("no range")?;
        let (first, end) =
            (usize::from_str_radix(start, 16)? / page_bytes, usize::from_str_radix(end, 16)? / page_bytes);
        let (mut states, mut page) = (vec![0; 8 * (end - first)], vec![0; page_bytes]);
        pagemap.read_exact_at(&mut states, 8 * first as u64)?;
        for (number, state) in (first..).zip(states.as_chunks::<8>().0) {
            // Present or swapped. The process goes on running, so a page may be gone by now.
            if u64::from_ne_bytes(*state) >> 62 != 0
                && contents.read_exact_at(&mut page, (number * page_bytes) as u64).is_ok()
            {
                bytes.extend_from_slice(&page);
            }
        }
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

#[test]
fn a_nodes_memory_has_every_plain_value_and_of_sealed_ones_only_what_buffers_last_carried() -> Result<()> {
    let dev = encrypted(json!({"nodes": 2}))?;
    let client = &mut dev.node(0).client()?;
    for prefix in ["secret", "public"] {
        for index in 0..VALUES {
            let (key, value) =
                (format!("{prefix}:{index}"), format!("{prefix}-value-{index:04}{:.<200}", ""));
            check(client, &[(&format!("SET {key} {value}"), "OK"), (&format!("APPEND {key} !"), "218")])?;
            check(client, &[(&format!("GET {key}"), &format!("{value}!"))])?;
        }
    }
    await_keys(client, &[("test/old", "sealing", 2 * VALUES as i64)])?;
    for index in 0..2 {
        let memory = memory(dev.node_pid(index)?)?;
        let count = |mark: &str| {
            BTreeSet::from_iter(
                memory.match_indices(mark).filter_map(|(at, _)| memory.get(at..at + mark.len() + 4)),
            )
            .len()
        };
        let (plain, sealed) = (count("public-value-"), count("secret-value-"));
        println!("node {index} shows {plain} plain and {sealed} sealed values");
        assert!(plain >= VALUES * 9 / 10 && sealed <= VALUES / 5);
    }
    Ok(())
}
