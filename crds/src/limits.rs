//! The kinds of limit that a field can have. Each one both writes itself into the schema, for the
//! API server, and checks a value in Rust, so the two agree.

use std::time::Duration;

use serde_json::{Value, json};
use shoal_map::{parse_bytes, parse_duration, parse_millicores};

use crate::Amount;
use crate::spelling::{Form, Spelling};

/// A mistake in a CacheCluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    /// Such as `spec.replication.factor`.
    pub field: String,
    pub problem: String,
}

impl Invalid {
    pub(crate) fn new(field: &str, problem: impl Into<String>) -> Self {
        Self { field: field.to_owned(), problem: problem.into() }
    }

    /// Puts an item's index in the place of `[]`.
    pub(crate) fn at(self, index: usize) -> Self {
        Self { field: self.field.replace("[]", &format!("[{index}]")), ..self }
    }
}

pub(crate) trait Limit {
    fn field(&self) -> &'static str;

    /// What a right value looks like, in words that follow "must be".
    fn expected(&self) -> String;

    /// The keywords to add to the field's schema.
    fn keywords(&self) -> Value;

    fn advice(&self) -> String {
        format!("must be {}", self.expected())
    }

    fn refuse(&self, value: Value) -> Invalid {
        Invalid::new(self.field(), format!("{}, not {value}", self.advice()))
    }
}

/// Bounds the cost that the API server estimates for a rule.
pub(crate) const AMOUNT_LENGTH: usize = 32;
const NUMBER: &str = "([0-9]+[.]?[0-9]*|[.][0-9]+)";

/// A number between two bounds, both allowed.
pub(crate) struct Between<T> {
    pub field: &'static str,
    pub min: T,
    pub max: T,
}

impl<T: Copy + PartialOrd + Into<Value> + std::fmt::Display> Between<T> {
    pub fn read(&self, value: T) -> Result<T, Invalid> {
        if (self.min..=self.max).contains(&value) { Ok(value) } else { Err(self.refuse(value.into())) }
    }
}

impl<T: Copy + Into<Value> + std::fmt::Display> Limit for Between<T> {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        format!("from {} to {}", self.min, self.max)
    }

    fn keywords(&self) -> Value {
        let mut keywords = json!({"minimum": self.min.into(), "maximum": self.max.into()});
        // The API server rounds a fractional bound down before it compares an integer with it, and
        // would refuse 1 for being above 0.
        let fraction = |bound: T| bound.into().as_f64().filter(|bound| bound.fract() != 0.0);
        let mut rules = Vec::from_iter(fraction(self.min).map(|min| format!("self >= {min}")));
        if let Some(max) = fraction(self.max) {
            keywords["maximum"] = max.ceil().into();
            rules.push(format!("self <= {max}"));
        }
        if !rules.is_empty() {
            let rule = rules.join(" && ");
            keywords["x-kubernetes-validations"] = json!([{"rule": rule, "message": self.advice()}]);
        }
        keywords
    }
}

/// One of a list of names.
pub(crate) struct Choice<T: 'static> {
    pub field: &'static str,
    pub all: &'static [T],
    pub name: fn(T) -> &'static str,
}

impl<T: Copy> Choice<T> {
    pub fn read(&self, text: &str) -> Result<T, Invalid> {
        let found = self.all.iter().copied().find(|choice| (self.name)(*choice) == text);
        found.ok_or_else(|| self.refuse(text.into()))
    }

    fn names(&self) -> Vec<&'static str> {
        self.all.iter().copied().map(self.name).collect()
    }
}

impl<T: Copy> Limit for Choice<T> {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        format!("one of {}", self.names().join(", "))
    }

    fn keywords(&self) -> Value {
        json!({"enum": self.names()})
    }
}

/// An [`Amount`] between two bounds, which are spelled as users spell them.
pub(crate) struct Span {
    pub field: &'static str,
    pub min: &'static str,
    pub max: &'static str,
}

impl Span {
    fn read<T: PartialOrd, E>(&self, amount: &Amount, parse: fn(&str) -> Result<T, E>) -> Option<T> {
        let text = Some(amount.to_string()).filter(|text| text.len() <= AMOUNT_LENGTH)?;
        let allowed = parse(self.min).ok()?..=parse(self.max).ok()?;
        parse(&text).ok().filter(|value| allowed.contains(value))
    }
}

fn int_or_string(rule: String, message: String) -> Value {
    json!({
        "x-kubernetes-int-or-string": true,
        "maxLength": AMOUNT_LENGTH,
        "x-kubernetes-validations": [{"rule": rule, "message": message}],
    })
}

pub(crate) struct Bytes(pub Span);

impl Bytes {
    pub fn read(&self, amount: &Amount) -> Result<u64, Invalid> {
        let is_fraction = matches!(amount, Amount::Number(number) if number.is_f64());
        self.0.read(amount, parse_bytes).filter(|_| !is_fraction).ok_or_else(|| self.refuse(json!(amount)))
    }
}

impl Limit for Bytes {
    fn field(&self) -> &'static str {
        self.0.field
    }

    fn expected(&self) -> String {
        format!("a quantity of bytes from {} to {}, with a unit such as Ki, Mi or Gi", self.0.min, self.0.max)
    }

    fn keywords(&self) -> Value {
        let Span { min, max, .. } = self.0;
        let [least, most] = [min, max].map(|bound| parse_bytes(bound).expect("bounds are quantities"));
        let rule = format!(
            "type(self) == int ? self >= {least} && self <= {most} : \
             self.matches('^[+]?{NUMBER}([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9][0-9]?)?$') && \
             !quantity(self).isLessThan(quantity('{min}')) && \
             !quantity(self).isGreaterThan(quantity('{max}'))"
        );
        int_or_string(rule, self.advice())
    }
}

/// Takes an integer too, only so that its refusal can ask for a unit.
pub(crate) struct Time(pub Span);

impl Time {
    pub fn read(&self, amount: &Amount) -> Result<Duration, Invalid> {
        self.0.read(amount, parse_duration).ok_or_else(|| self.refuse(json!(amount)))
    }

    /// In CEL, for a `self` that is a string.
    pub fn rule_for_text(&self) -> String {
        let Span { min, max, .. } = self.0;
        format!(
            "self.matches('^[+]?(0|({NUMBER}([nuµμm]?s|m|h))+)$') && \
             duration(self) >= duration('{min}') && duration(self) <= duration('{max}')"
        )
    }
}

impl Limit for Time {
    fn field(&self) -> &'static str {
        self.0.field
    }

    fn expected(&self) -> String {
        format!("a duration from {} to {}, with a unit: ms, s, m or h, as in 1m30s", self.0.min, self.0.max)
    }

    fn keywords(&self) -> Value {
        let for_number = if parse_duration(self.0.min) == Ok(Duration::ZERO) { "self == 0" } else { "false" };
        let rule = format!("type(self) == int ? {for_number} : {}", self.rule_for_text());
        int_or_string(rule, self.advice())
    }
}

/// Above nothing and below a thousand cores, rounded up to a millicore.
pub(crate) struct Cores {
    pub field: &'static str,
}

impl Cores {
    const LIMIT: f64 = 1000.0;
    const SPELLING: Spelling = Spelling {
        hint: "write_cores_as_in_2_or_millicores_as_in_500m",
        forms: &[
            Form { digits: 0..=1, units: &[], exponents: &[2] },
            Form { digits: 0..=2, units: &[], exponents: &[1] },
            Form { digits: 0..=3, units: &[""], exponents: &[0] },
            Form { digits: 0..=4, units: &[], exponents: &[-1, -2] },
            Form { digits: 0..=6, units: &["m"], exponents: &[-3] },
            Form { digits: 0..=9, units: &["u"], exponents: &[-6] },
            Form { digits: 0..=12, units: &["n"], exponents: &[-9] },
        ],
    };

    pub fn read(&self, amount: &Amount) -> Result<u64, Invalid> {
        let millicores = match amount {
            Amount::Text(text) => parse_millicores(text).ok().filter(|_| Self::SPELLING.matches(text)),
            Amount::Number(number) => (number.as_f64())
                .filter(|cores| *cores > 0.0 && *cores < Self::LIMIT)
                .and_then(|cores| parse_millicores(&cores.max(0.001).to_string()).ok()),
        };
        millicores.ok_or_else(|| self.refuse(json!(amount)))
    }
}

impl Limit for Cores {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        "above 0 and below 1000 cores, written as 2, 0.5 or 500m".into()
    }

    /// An int-or-string refuses `0.5`, so this field has no type, and CEL cannot see such a field.
    fn keywords(&self) -> Value {
        json!({
            "x-kubernetes-preserve-unknown-fields": true,
            "allOf": Self::SPELLING.patterns(),
            "minimum": 0,
            "exclusiveMinimum": true,
            "maximum": Self::LIMIT,
            "exclusiveMaximum": true,
            "maxProperties": 0,
            "maxItems": 0,
            "not": {"enum": [true, false, {}, []]},
        })
    }
}

/// The name of a container image.
pub(crate) struct Image {
    pub field: &'static str,
}

impl Image {
    const LENGTH: usize = 512;

    pub fn read(&self, text: &str) -> Result<String, Invalid> {
        let fits =
            (1..=Self::LENGTH).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        if fits { Ok(text.to_owned()) } else { Err(self.refuse(text.into())) }
    }
}

impl Limit for Image {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        "an image name without spaces, such as shoal:0.1.0, or left out".into()
    }

    fn keywords(&self) -> Value {
        json!({
            "maxLength": Self::LENGTH,
            "x-kubernetes-validations": [{"rule": "self.matches('^[!-~]+$')", "message": self.advice()}],
        })
    }
}

/// Text of a certain form. A refusal does not quote it, since it may hold a password by mistake.
pub(crate) struct Text {
    pub field: &'static str,
    /// In characters.
    pub length: usize,
    /// An RE2 pattern without `'`, and the same test in Rust.
    pub pattern: &'static str,
    pub matches: fn(&str) -> bool,
    pub expected: &'static str,
}

impl Text {
    pub fn read(&self, text: &str) -> Result<String, Invalid> {
        if text.chars().count() > self.length {
            return Err(Invalid::new(self.field, format!("is longer than {} characters", self.length)));
        }
        if (self.matches)(text) { Ok(text.to_owned()) } else { Err(Invalid::new(self.field, self.advice())) }
    }
}

impl Limit for Text {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        self.expected.into()
    }

    fn keywords(&self) -> Value {
        let rule = format!("self.matches(r'{}')", self.pattern);
        json!({"maxLength": self.length, "x-kubernetes-validations": [{"rule": rule, "message": self.advice()}]})
    }
}

/// A list of so many items, each of which is read by the caller.
pub(crate) struct List {
    pub field: &'static str,
    pub min: usize,
    pub max: usize,
    pub unique_by: Option<&'static str>,
}

impl List {
    /// An item's refusal gets its index.
    pub fn read<S, T>(
        &self,
        items: &[S],
        each: impl Fn(&S) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        if !(self.min..=self.max).contains(&items.len()) {
            return Err(Invalid::new(self.field, self.advice()));
        }
        let (unnumbered, numbered) =
            (format!("{}[]", self.field), |index| format!("{}[{index}]", self.field));
        let read = |(index, item): (usize, &S)| {
            each(item).map_err(|it| Invalid { field: it.field.replace(&unnumbered, &numbered(index)), ..it })
        };
        items.iter().enumerate().map(read).collect()
    }
}

impl Limit for List {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        match self.min {
            0 => format!("a list of at most {} items", self.max),
            min => format!("a list of at least {min} and at most {} items", self.max),
        }
    }

    fn keywords(&self) -> Value {
        let mut keywords = json!({"maxItems": self.max});
        if self.min > 0 {
            keywords["minItems"] = self.min.into();
        }
        if let Some(key) = self.unique_by {
            keywords["x-kubernetes-list-type"] = "map".into();
            keywords["x-kubernetes-list-map-keys"] = json!([key]);
        }
        keywords
    }
}

/// A list in which no two items have the same value of the field `key`.
pub(crate) struct KeyedList {
    pub field: &'static str,
    pub max: usize,
    pub key: &'static str,
    /// What is said of a value that comes twice.
    pub taken: &'static str,
}

impl KeyedList {
    pub fn check<T>(&self, items: &[T], key_of: impl Fn(&T) -> &str) -> Result<(), Invalid> {
        if items.len() > self.max {
            return Err(Invalid::new(self.field, self.advice()));
        }
        refuse_repeats(items, key_of, &format!("{}[].{}", self.field, self.key), self.taken)
    }
}

impl Limit for KeyedList {
    fn field(&self) -> &'static str {
        self.field
    }

    fn expected(&self) -> String {
        format!("at most {}, each with a {} of its own", self.max, self.key)
    }

    fn keywords(&self) -> Value {
        List { field: self.field, min: 0, max: self.max, unique_by: Some(self.key) }.keywords()
    }
}

/// Names the first item whose key an earlier one has. `field` is that key's, with `[]` for the index.
pub(crate) fn refuse_repeats<T>(
    items: &[T],
    key_of: impl Fn(&T) -> &str,
    field: &str,
    taken: &str,
) -> Result<(), Invalid> {
    let is_repeat = |index: &usize| items[..*index].iter().any(|it| key_of(it) == key_of(&items[*index]));
    (0..items.len()).find(is_repeat).map_or(Ok(()), |index| {
        Err(Invalid::new(field, format!("Duplicate value: {:?} {taken}", key_of(&items[index]))).at(index))
    })
}
