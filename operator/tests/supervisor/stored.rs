//! What the first format of the stored map holds, every later operator must read.

use serde_json::Value;
use shoal_crds::{CacheCluster, CacheClusterSpec};
use shoal_planner::Memo;

/// As `dev` keeps it: the planner's notes on one line, and then the map.
const STORED: &[u8] = include_bytes!("version-1/map");
const SPEC: &str = include_str!("version-1/spec.yaml");

fn notes_and_map() -> (&'static [u8], &'static [u8]) {
    let end = STORED.iter().position(|byte| *byte == b'\n').unwrap();
    (&STORED[..end], &STORED[end + 1..])
}

#[test]
fn a_map_of_version_1_has_its_settings_members_and_copies() {
    let map = shoal_api::decode_map(notes_and_map().1).unwrap();
    let spec: CacheClusterSpec =
        serde_json::from_value(shoal_crds::yaml::read(SPEC).unwrap().remove(0)).unwrap();
    assert_eq!(map.settings, CacheCluster::new("demo", spec).resolve().unwrap().settings);

    let names: Vec<_> = map.members.iter().map(|member| member.name.as_str()).collect();
    assert_eq!(names, ["demo-0", "demo-1", "demo-2", "demo-3"]);
    assert_eq!(map.members[3].peer_address, "127.0.0.1:6411");
    let whole = map.assignments().filter(|(_, it)| it.primary().is_some() && it.holders().len() == 3);
    assert_eq!(whole.count(), 16_384);
}

#[test]
fn no_note_of_the_planner_is_lost_in_reading_version_1() {
    let stored: Value = serde_json::from_slice(notes_and_map().0).unwrap();
    let memo: Memo = serde_json::from_value(stored.clone()).unwrap();
    let read = serde_json::to_value(memo).unwrap();
    for (name, value) in stored.as_object().unwrap() {
        assert_eq!(read[name], *value, "{name}");
    }
}
