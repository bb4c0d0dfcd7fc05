//! The limits and rules of `spec.regions`.

use shoal_map::Conflicts;

use super::RegionsSpec;
use crate::limits::{Choice, KeyedList, Limit, Text, Time};
use crate::rules::{Rule, limits, span};

limits! {
    NAME: Text = name("spec.regions.name");
    // A version has room for eight regions, which leaves two for those that have left.
    PEERS: KeyedList = KeyedList { field: "spec.regions.peers", max: 5, key: "name", taken: "is a peer already" };
    PEER_NAME: Text = name("spec.regions.peers[].name");
    ADDRESS: Text = Text {
        field: "spec.regions.peers[].address",
        length: 260,
        pattern: r"^([-._a-zA-Z0-9]+|\[[.:a-fA-F0-9]+\]):([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])$",
        matches: is_address,
        expected: "a host and a port, as in cache.us.example:6383, with an IPv6 address in brackets",
    };
    CONFLICTS: Choice<Conflicts> = Choice { field: "spec.regions.conflicts", all: Conflicts::ALL, name: Conflicts::name };
    BATCH_INTERVAL: Time = Time(span("spec.regions.batchInterval", "0s", "1m"));
    REPAIR_INTERVAL: Time = Time(span("spec.regions.repairInterval", "1s", "24h"));
    MAX_STALENESS: Time = Time(span("spec.regions.maxStaleness", "3s", "720h"));
    SERVICE_TYPE: Choice<&str> =
        Choice { field: "spec.regions.service.type", all: crate::service::SERVICE_TYPES, name: |name| name };
}

pub(crate) const RULES: &[Rule<RegionsSpec>] = &[Rule {
    scope: "spec.regions",
    field: "spec.regions.peers",
    cel: "!has(self.peers) || self.peers.all(peer, peer.name != self.name)",
    holds: |regions| regions.peers.iter().all(|peer| peer.name != regions.name),
    message: "a region is not its own peer: list only the others",
}];

const fn name(field: &'static str) -> Text {
    Text {
        field,
        length: 63,
        pattern: "^[a-z0-9][-a-z0-9]*$",
        matches: |text| {
            text.starts_with(|first| first != '-')
                && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        },
        expected: "a name like eu-west, of a-z, 0-9 and dashes",
    }
}

fn is_address(text: &str) -> bool {
    let Some((host, port)) = text.rsplit_once(':') else { return false };
    let is_made_of = |text: &str, allowed: fn(u8) -> bool| !text.is_empty() && text.bytes().all(allowed);
    let is_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => is_made_of(inner, |byte| byte.is_ascii_hexdigit() || b".:".contains(&byte)),
        None => is_made_of(host, |byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)),
    };
    is_host && !port.starts_with(['0', '+']) && port.parse::<u16>().is_ok()
}
