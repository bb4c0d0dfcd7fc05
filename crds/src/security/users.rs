//! `spec.security.users`, with its limits. In a field's name, `[]` stands for an index.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_map::{Grant, Rights, User};

use crate::limits::{Choice, Limit, List, Text, refuse_repeats};
use crate::rules::{Rule, check_all, limits, list};
use crate::{Invalid, SecretKey};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserSpec {
    /// What a client gives to AUTH. The user `default` exists even when it is not listed.
    pub name: String,
    /// Any one of these passwords logs in, so a new one can be added before the old one goes. A
    /// user with none needs a client certificate. `default` also keeps that of the Secret NAME-app.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passwords_from: Option<Vec<SecretKey>>,
    /// What the user may do. Rights add up. When absent, `default` has all and other users have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rights: Option<Vec<RightSpec>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RightSpec {
    /// What the keys begin with, in any database. Empty for every key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// What the pub/sub channels begin with. Empty for every channel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<String>,
    /// `read` gets and subscribes, and `write` changes and publishes. `admin` includes both, and
    /// invalidates by pattern; with the empty prefix it allows everything, such as flushes and CONFIG.
    pub allow: Vec<String>,
}

limits! {
    USERS: List = List { field: "spec.security.users", min: 0, max: 64, unique_by: Some("name") };
    NAME: Text = Text {
        field: "spec.security.users[].name",
        length: 64,
        pattern: "^[-.@_a-zA-Z0-9]+$",
        matches: |text| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.@_".contains(&byte))
        },
        expected: "made of letters, digits, '-', '.', '@' and '_'",
    };
    PASSWORDS: List = list("spec.security.users[].passwordsFrom", 0, User::MAX_PASSWORDS);
    RIGHTS: List = list("spec.security.users[].rights", 0, 32);
    PREFIX: Text = prefix("spec.security.users[].rights[].prefix");
    CHANNEL: Text = prefix("spec.security.users[].rights[].channel");
    ALLOW: List = list("spec.security.users[].rights[].allow", 1, 3);
    RIGHT: Choice<Rights> =
        Choice { field: "spec.security.users[].rights[].allow[]", all: Rights::NAMED, name: Rights::name };
}

pub(crate) const RULES: &[Rule<RightSpec>] = &[Rule {
    scope: "spec.security.users[].rights[]",
    field: PREFIX.field,
    cel: "has(self.prefix) || has(self.channel)",
    holds: |right| right.prefix.is_some() || right.channel.is_some(),
    message: "a right needs a prefix or a channel: for every key, give the empty prefix \"\"",
}];

pub(crate) fn resolve(specs: &[UserSpec]) -> Result<Arc<[User]>, Invalid> {
    let users = USERS.read(specs, user)?;
    refuse_repeats(&users, |user| &user.name, NAME.field, "is listed already")?;
    Ok(users.into())
}

fn user(spec: &UserSpec) -> Result<User, Invalid> {
    let name = NAME.read(&spec.name)?;
    let passwords = PASSWORDS.read(spec.passwords_from.as_deref().unwrap_or_default(), |reference| {
        reference.resolve(&format!("{}[]", PASSWORDS.field))
    })?;
    if name == User::DEFAULT && spec.rights.is_none() {
        return Ok(User { passwords, ..User::unrestricted_default() });
    }
    let (keys, channels): (Vec<_>, Vec<_>) =
        RIGHTS.read(spec.rights.as_deref().unwrap_or_default(), grants)?.into_iter().unzip();
    let given = |grants: Vec<Option<Grant>>| grants.into_iter().flatten().collect();
    Ok(User { name, passwords, keys: given(keys), channels: given(channels) })
}

/// To keys, and to channels.
fn grants(spec: &RightSpec) -> Result<(Option<Grant>, Option<Grant>), Invalid> {
    check_all(RULES, spec)?;
    let allowed = ALLOW.read(&spec.allow, |name| RIGHT.read(name))?;
    let rights = allowed.into_iter().fold(Rights::NONE, |all, more| all | more);
    let grant = |limit: &Text, text: Option<&str>| {
        text.map(|text| limit.read(text).map(|prefix| Grant { prefix, rights })).transpose()
    };
    Ok((grant(&PREFIX, spec.prefix.as_deref())?, grant(&CHANNEL, spec.channel.as_deref())?))
}

/// Short enough for every right of every user to fit in a stored map.
const fn prefix(field: &'static str) -> Text {
    Text { length: 128, ..crate::keyspaces::rules::prefix(field) }
}
