//! The limits and rules of a keyspace. In a field's name, `[]` stands for the index.
//!
//! The API server multiplies the cost of a CEL rule by the length of the list, and some releases
//! take an int-or-string to be megabytes long. So durations are strings here, and sizes have no CEL.

use std::time::Duration;

use serde_json::{Value, json};
use shoal_map::{Sharing, WhenStale, Writes, parse_bytes, parse_duration};

use super::{KeyspaceSpec, LearningSpec};
use crate::limits::{Between, Choice, KeyedList, Limit, Text, Time};
use crate::rules::{Rule, between, limits, span};
use crate::spelling::{Form, Spelling};
use crate::{Amount, Invalid};

limits! {
    LIST: KeyedList = KeyedList { field: "spec.keyspaces", max: 32, key: "prefix", taken: "has a keyspace already" };
    PREFIX: Text = prefix("spec.keyspaces[].prefix");
    TTL: Period = period("spec.keyspaces[].ttl", "100ms", "8760h");
    JITTER: Between<f64> = between("spec.keyspaces[].jitter", 0.0, 0.5);
    MIN_TTL: Period = period("spec.keyspaces[].learning.ttl.min", "100ms", "8760h");
    MAX_TTL: Period = period("spec.keyspaces[].learning.ttl.max", "100ms", "8760h");
    MAX_ENTRY_SIZE: Size = Size;
    READ: Text = statement("spec.keyspaces[].source.postgres.read");
    WRITE: Text = Text {
        pattern: "[$]2",
        matches: |text| text.contains("$2"),
        expected: "one SQL statement in which $1 stands for the key and $2 for the value",
        ..statement("spec.keyspaces[].source.postgres.write")
    };
    DELETE: Text = statement("spec.keyspaces[].source.postgres.delete");
    URL: Text = Text {
        field: "spec.keyspaces[].source.http.url",
        length: 2048,
        pattern: r"^https?://[-.:\[\]_a-zA-Z0-9]+/[!$-;=?-_a-z~]*(\{key\}[!$-;=?-_a-z~]*)+$",
        matches: is_url_template,
        expected: "a URL like https://host/pages/{key}, with {key} in its path or query, and no user or password",
    };
    REDIS_PREFIX: Text = prefix("spec.keyspaces[].source.redis.prefix");
    TIMEOUT: Period = period("spec.keyspaces[].source.timeout", "1ms", "5s");
    CONNECTIONS: Between<i64> = between("spec.keyspaces[].source.connections", 1, 64);
    ABSENT_TTL: Period = period("spec.keyspaces[].source.absentTtl", "100ms", "24h");
    STALE_GRACE: Period = period("spec.keyspaces[].source.staleGrace", "0s", "720h");
    EARLY_REFRESH: Between<f64> = between("spec.keyspaces[].source.earlyRefresh", 0.0, 0.5);
    FAILURES: Between<i64> = between("spec.keyspaces[].source.breaker.failures", 1, 1_000_000);
    OPEN_FOR: Period = period("spec.keyspaces[].source.breaker.openFor", "100ms", "1h");
    WRITES: Choice<Writes> = Choice { field: "spec.keyspaces[].writes", all: Writes::ALL, name: Writes::name };
    SHARING: Choice<Sharing> = Choice { field: "spec.keyspaces[].regions", all: Sharing::ALL, name: Sharing::name };
    WHEN_STALE: Choice<WhenStale> =
        Choice { field: "spec.keyspaces[].whenStale", all: WhenStale::ALL, name: WhenStale::name };
    BATCH_SIZE: Between<i64> = between("spec.keyspaces[].writeQueue.batchSize", 1, 1000);
    INTERVAL: Period = period("spec.keyspaces[].writeQueue.interval", "0s", "1h");
    ATTEMPTS: Between<i64> = between("spec.keyspaces[].writeQueue.attempts", 1, 1_000_000);
    MAX_PENDING: Between<i64> = between("spec.keyspaces[].writeQueue.maxPending", 1, 10_000_000);
}

pub(crate) const RULES: &[Rule<KeyspaceSpec>] = &[
    Rule {
        scope: "spec.keyspaces[]",
        field: "spec.keyspaces[].source",
        cel: "!has(self.source) || (has(self.source.postgres) ? 1 : 0) + (has(self.source.http) ? 1 : 0) + \
              (has(self.source.redis) ? 1 : 0) == 1",
        holds: |keyspace| {
            keyspace.source.as_ref().is_none_or(|source| {
                let kinds = [source.postgres.is_some(), source.http.is_some(), source.redis.is_some()];
                kinds.into_iter().filter(|given| *given).count() == 1
            })
        },
        message: "a source must have exactly one of postgres, http and redis",
    },
    Rule {
        scope: "spec.keyspaces[]",
        field: WHEN_STALE.field,
        cel: "!has(self.whenStale) || !has(self.regions) || self.regions != 'local'",
        holds: |keyspace| keyspace.when_stale.is_none() || keyspace.regions.as_deref() != Some("local"),
        message: "keys that stay local are never behind another region: leave whenStale out",
    },
    Rule {
        scope: "spec.keyspaces[]",
        field: JITTER.field,
        cel: "!has(self.jitter) || has(self.ttl)",
        holds: |keyspace| keyspace.jitter.is_none() || keyspace.ttl.is_some(),
        message: "jitter is a share of ttl: set ttl, or leave jitter out",
    },
    Rule {
        scope: "spec.keyspaces[]",
        field: "spec.keyspaces[].learning",
        cel: "!has(self.learning) || (has(self.source) && (!has(self.learning.ttl) || has(self.ttl)))",
        holds: |keyspace| {
            let has_start = |learning: &LearningSpec| learning.ttl.is_none() || keyspace.ttl.is_some();
            keyspace.learning.as_ref().is_none_or(|learning| keyspace.source.is_some() && has_start(learning))
        },
        message: "learning needs a source, and learning.ttl needs a ttl to start from",
    },
    Rule {
        scope: "spec.keyspaces[].learning.ttl",
        field: "spec.keyspaces[].learning.ttl.min",
        cel: "duration(self.min) <= duration(self.max)",
        holds: |keyspace| {
            let bounds = keyspace.learning.as_ref().and_then(|learning| learning.ttl.as_ref());
            let both = bounds.and_then(|it| parse_duration(&it.min).ok().zip(parse_duration(&it.max).ok()));
            both.is_none_or(|(min, max)| min <= max)
        },
        message: "min cannot be above max",
    },
    Rule {
        scope: "spec.keyspaces[]",
        field: WRITES.field,
        cel: "!has(self.writes) || self.writes == 'none' || \
              (has(self.source) && (!has(self.source.postgres) || has(self.source.postgres.write)))",
        holds: |keyspace| {
            let source = keyspace.source.as_ref();
            !matches!(keyspace.writes.as_deref(), Some("through" | "behind"))
                || source.is_some_and(|source| source.postgres.as_ref().is_none_or(|it| it.write.is_some()))
        },
        message: "writes need a source to go to, and with postgres a write statement",
    },
    Rule {
        scope: "spec.keyspaces[]",
        field: "spec.keyspaces[].writeQueue",
        cel: "!has(self.writeQueue) || (has(self.writes) && self.writes != 'none')",
        holds: |keyspace| {
            keyspace.write_queue.is_none()
                || keyspace.writes.as_deref().is_some_and(|writes| writes != "none")
        },
        message: "nothing is queued without writes: set writes to through or behind, or leave writeQueue out",
    },
];

pub(crate) const fn prefix(field: &'static str) -> Text {
    Text {
        field,
        length: 256,
        pattern: r"^[^\x00-\x1f]*$",
        matches: |text| text.bytes().all(|byte| byte >= 0x20),
        expected: "text without line breaks or other control characters",
    }
}

const fn statement(field: &'static str) -> Text {
    Text {
        field,
        length: 4096,
        pattern: "[$]1",
        matches: |text| text.contains("$1"),
        expected: "one SQL statement in which $1 stands for the key",
    }
}

fn is_url_template(text: &str) -> bool {
    let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"));
    let Some((address, target)) = rest.and_then(|rest| rest.split_once('/')) else { return false };
    let suits_target =
        |byte: u8| matches!(byte, b'!' | b'$'..=b';' | b'=' | b'?'..=b'_' | b'a'..=b'z' | b'~');
    !address.is_empty()
        && address.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:[]_".contains(&byte))
        && target.contains("{key}")
        && target.replace("{key}", "").bytes().all(suits_target)
}

pub(crate) struct Period(Time);

const fn period(field: &'static str, min: &'static str, max: &'static str) -> Period {
    Period(Time(span(field, min, max)))
}

impl Period {
    pub fn read(&self, text: &str) -> Result<Duration, Invalid> {
        self.0.read(&text.into())
    }
}

impl Limit for Period {
    fn field(&self) -> &'static str {
        self.0.field()
    }

    fn expected(&self) -> String {
        self.0.expected()
    }

    fn keywords(&self) -> Value {
        let validation = json!({"rule": self.0.rule_for_text(), "message": self.advice()});
        json!({"maxLength": crate::limits::AMOUNT_LENGTH, "x-kubernetes-validations": [validation]})
    }
}

pub(crate) struct Size;

impl Size {
    const LARGEST_NUMBER: u64 = 999_999_999_999_999;
    const SPELLING: Spelling = Spelling {
        hint: "write_bytes_as_in_64Ki_or_1Mi",
        forms: &[
            Form { digits: 0..=15, units: &[""], exponents: &[] },
            Form {
                digits: 0..=9,
                units: &["Ki", "Mi", "Gi", "k", "M", "G"],
                exponents: &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9],
            },
            Form { digits: 0..=3, units: &["Ti", "T"], exponents: &[10, 11, 12] },
            // Kubernetes prints 1.2Ki as 1228800m, but 100m is a slip for 100M.
            Form { digits: 4..=18, units: &["m"], exponents: &[] },
        ],
    };

    pub fn read(&self, amount: &Amount) -> Result<u64, Invalid> {
        let bytes = match amount {
            Amount::Text(text) => parse_bytes(text).ok().filter(|_| Self::SPELLING.matches(text)),
            Amount::Number(number) => number.as_u64().filter(|it| (1..=Self::LARGEST_NUMBER).contains(it)),
        };
        bytes.ok_or_else(|| self.refuse(json!(amount)))
    }
}

impl Limit for Size {
    fn field(&self) -> &'static str {
        "spec.keyspaces[].maxEntrySize"
    }

    fn expected(&self) -> String {
        "a quantity of bytes above 0, with a unit such as Ki, Mi or Gi".into()
    }

    fn keywords(&self) -> Value {
        json!({
            "x-kubernetes-int-or-string": true,
            "allOf": Self::SPELLING.patterns(),
            "minimum": 1,
            "maximum": Self::LARGEST_NUMBER,
        })
    }
}
