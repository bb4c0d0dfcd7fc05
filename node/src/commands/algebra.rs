//! Unions, intersections and differences of sets and of sorted sets.

use std::collections::BTreeMap;

use shoal_resp::{Args, Protocol, Reply, Value, parse_double, parse_integer};

use super::pops::positive;
use super::steps::{self, Element, Kind, PAGE, Source, keep, keep_elements, score_of};
use super::{Command, Error, Flags, integer, is};
use crate::client::{Caller, Words};

macro_rules! algebra {
    ($name:literal, $arity:literal, $kind:ident, $operation:ident, $output:ident) => {{
        let flags = if matches!(Output::$output, Output::Store) { Flags::GROWING_WRITE } else { Flags::READ };
        Command::isolated($name, $arity, flags, |caller, args, reply| {
            let form = Form {
                name: $name,
                kind: Kind::$kind,
                operation: Operation::$operation,
                output: Output::$output,
            };
            Box::pin(form.run(caller, args, reply))
        })
    }};
}

pub const COMMANDS: &[Command] = &[
    algebra!("sunion", -2, Set, Union, Reply).keys_at(1, -1, 1),
    algebra!("sinter", -2, Set, Intersection, Reply).keys_at(1, -1, 1),
    algebra!("sdiff", -2, Set, Difference, Reply).keys_at(1, -1, 1),
    algebra!("sunionstore", -3, Set, Union, Store).keys_at(1, -1, 1),
    algebra!("sinterstore", -3, Set, Intersection, Store).keys_at(1, -1, 1),
    algebra!("sdiffstore", -3, Set, Difference, Store).keys_at(1, -1, 1),
    algebra!("sintercard", -3, Set, Intersection, Count).keys_counted_at(1),
    algebra!("zunion", -3, SortedSet, Union, Reply).keys_counted_at(1),
    algebra!("zinter", -3, SortedSet, Intersection, Reply).keys_counted_at(1),
    algebra!("zdiff", -3, SortedSet, Difference, Reply).keys_counted_at(1),
    algebra!("zunionstore", -4, SortedSet, Union, Store).keys_at(1, 1, 1).keys_counted_at(2),
    algebra!("zinterstore", -4, SortedSet, Intersection, Store).keys_at(1, 1, 1).keys_counted_at(2),
    algebra!("zdiffstore", -4, SortedSet, Difference, Store).keys_at(1, 1, 1).keys_counted_at(2),
    algebra!("zintercard", -3, SortedSet, Intersection, Count).keys_counted_at(1),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Store,
    Count,
}

#[derive(Clone, Copy)]
struct Form {
    name: &'static str,
    kind: Kind,
    operation: Operation,
    output: Output,
}

#[derive(Clone, Copy, Default)]
enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn named(word: &[u8]) -> Result<Self, Error> {
        let all = [("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];
        all.into_iter().find_map(|(name, aggregate)| is(word, name).then_some(aggregate)).ok_or(Error::SYNTAX)
    }

    fn of(self, so_far: f64, next: f64) -> f64 {
        match self {
            Self::Sum => or_zero(so_far + next),
            Self::Min if next < so_far => next,
            Self::Max if next > so_far => next,
            Self::Min | Self::Max => so_far,
        }
    }
}

/// Infinities that cancel, or one with a weight of zero, come to zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Default)]
struct Options {
    /// Empty when all are 1.
    weights: Vec<f64>,
    aggregate: Aggregate,
    with_scores: bool,
    /// Zero for none.
    limit: usize,
}

/// A source and its weight.
type Input<'a> = (Source<'a>, f64);

impl Form {
    async fn run(self, caller: &mut Caller, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
        let (keys, options_at) = self.keys(args)?;
        // Redis finds a wrong type before a wrong option for sorted sets, and after it for sets.
        let options = self.options(args, options_at, keys.len());
        if self.kind == Kind::Set
            && let Err(error) = options
        {
            return Err(error);
        }
        let sources = steps::sources(caller, &keys).await?;
        sources.iter().try_for_each(|source| source.kind.require(&[Kind::Set, self.kind]))?;
        let options = options?;
        let weight = |index: usize| options.weights.get(index).copied().unwrap_or(1.0);
        let mut inputs: Vec<Input> =
            sources.into_iter().enumerate().map(|(index, source)| (source, weight(index))).collect();
        if self.operation != Operation::Difference {
            inputs.sort_by_key(|(source, _)| source.len);
        }
        if self.output == Output::Count {
            reply.count(count_common(caller, &inputs, options.limit).await?);
            return Ok(());
        }
        let elements = match self.operation {
            Operation::Union => {
                let all = union(caller, &inputs, options.aggregate).await?;
                all.into_iter().map(|(member, score)| Element { member, score }).collect()
            }
            Operation::Intersection => intersection(caller, &inputs, options.aggregate).await?,
            Operation::Difference => difference(caller, &inputs).await?,
        };
        match self.output {
            Output::Store => steps::store(caller, &args[1], (self.kind, self.name), elements, reply).await,
            _ => self.write(caller, elements, options.with_scores, reply).await,
        }
    }

    /// The sources, and where the options start.
    fn keys(self, args: Args<'_>) -> Result<(Vec<&[u8]>, usize), Error> {
        let at = if self.output == Output::Store { 2 } else { 1 };
        let (count, too_many) = match (self.kind, self.output) {
            (Kind::Set, Output::Count) => (
                positive(&args[at], "numkeys")?,
                Error::fixed("ERR Number of keys can't be greater than number of args"),
            ),
            (Kind::Set, _) => return Ok((args.from(at).collect(), args.len())),
            _ => (usize::try_from(integer(&args[at])?).unwrap_or(0), Error::SYNTAX),
        };
        match count {
            0 => Err(Error::new(format!("ERR at least 1 input key is needed for '{}' command", self.name))),
            _ if count >= args.len() - at => Err(too_many),
            _ => Ok((args.from(at + 1).take(count).collect(), at + 1 + count)),
        }
    }

    fn options(self, args: Args<'_>, at: usize, key_count: usize) -> Result<Options, Error> {
        let (mut options, mut words) = (Options::default(), args.from(at));
        let weighs = self.operation != Operation::Difference && self.output != Output::Count;
        while let Some(word) = words.next() {
            if weighs && is(word, "weights") && words.len() >= key_count {
                let weights: Option<_> = words.by_ref().take(key_count).map(parse_double).collect();
                options.weights = weights.ok_or(Error::fixed("ERR weight value is not a float"))?;
            } else if weighs && is(word, "aggregate") {
                options.aggregate = Aggregate::named(words.next().ok_or(Error::SYNTAX)?)?;
            } else if self.output == Output::Reply && is(word, "withscores") {
                options.with_scores = true;
            } else if self.output == Output::Count && is(word, "limit") {
                let limit =
                    parse_integer(words.next().ok_or(Error::SYNTAX)?).and_then(|limit| limit.try_into().ok());
                options.limit = limit.ok_or(Error::fixed("ERR LIMIT can't be negative"))?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    async fn write(
        self,
        caller: &mut Caller,
        mut elements: Vec<Element>,
        with_scores: bool,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        // The reply takes the place of the elements, but their text is there twice for a while.
        keep(caller, 0, elements.iter().map(|element| element.member.len()).sum())?;
        let paired = with_scores && reply.protocol == Protocol::Resp3;
        if self.kind == Kind::Set {
            reply.set(elements.len());
        } else {
            elements = steps::least(elements, usize::MAX).await;
            reply.array(elements.len() * if with_scores && !paired { 2 } else { 1 });
        }
        for (index, element) in elements.into_iter().enumerate() {
            if paired {
                reply.array(2);
            }
            reply.bulk(&element.member);
            if with_scores {
                reply.double(element.score);
            }
            steps::pause(index).await;
        }
        Ok(())
    }
}

async fn union(
    caller: &mut Caller,
    inputs: &[Input<'_>],
    aggregate: Aggregate,
) -> Result<BTreeMap<Vec<u8>, f64>, Error> {
    let mut all = BTreeMap::new();
    for (source, weight) in inputs {
        let mut pages = source.pages();
        while let Some(page) = pages.next(caller).await? {
            let (before, mut text_bytes) = (all.len(), 0);
            for Element { member, score } in page {
                let (score, length) = (or_zero(score * weight), member.len());
                all.entry(member).and_modify(|so_far| *so_far = aggregate.of(*so_far, score)).or_insert_with(
                    || {
                        text_bytes += length;
                        score
                    },
                );
            }
            keep(caller, all.len() - before, text_bytes)?;
        }
    }
    Ok(all)
}

/// The score that each element has in `source`, if it is there.
async fn look_up(
    caller: &mut Caller,
    source: Source<'_>,
    page: &[Element],
) -> Result<Vec<Option<f64>>, Error> {
    if page.is_empty() {
        return Ok(Vec::new());
    }
    let mut words =
        Words::new(&[if source.kind == Kind::Set { b"smismember" } else { b"zmscore" }, source.key]);
    page.iter().for_each(|element| words.push(&element.member));
    let answers = caller.call_all(&[words]).await?.into_iter().flat_map(Value::into_elements);
    Ok(answers
        .map(|answer| if answer == Value::Integer(1) { Some(1.0) } else { score_of(&answer) })
        .collect())
}

/// What remains of a page of the first input, which is the smallest, once the others have been asked.
async fn common(
    caller: &mut Caller,
    mut page: Vec<Element>,
    inputs: &[Input<'_>],
    aggregate: Aggregate,
) -> Result<Vec<Element>, Error> {
    page.iter_mut().for_each(|element| element.score = or_zero(element.score * inputs[0].1));
    for (source, weight) in &inputs[1..] {
        let mut scores = look_up(caller, *source, &page).await?.into_iter();
        page.retain_mut(|element| {
            scores
                .next()
                .flatten()
                .map(|score| element.score = aggregate.of(element.score, score * weight))
                .is_some()
        });
    }
    Ok(page)
}

async fn intersection(
    caller: &mut Caller,
    inputs: &[Input<'_>],
    aggregate: Aggregate,
) -> Result<Vec<Element>, Error> {
    let (mut pages, mut elements) = (inputs[0].0.pages(), Vec::new());
    while let Some(page) = pages.next(caller).await? {
        let page = common(caller, page, inputs, aggregate).await?;
        keep_elements(caller, &page)?;
        elements.extend(page);
    }
    Ok(elements)
}

async fn count_common(caller: &mut Caller, inputs: &[Input<'_>], limit: usize) -> Result<usize, Error> {
    let (mut pages, mut count, limit) = (inputs[0].0.pages(), 0, if limit == 0 { usize::MAX } else { limit });
    while count < limit
        && let Some(page) = pages.next(caller).await?
    {
        count += common(caller, page, inputs, Aggregate::Sum).await?.len();
    }
    Ok(count.min(limit))
}

async fn difference(caller: &mut Caller, inputs: &[Input<'_>]) -> Result<Vec<Element>, Error> {
    let first = inputs[0].0;
    // Reading a small set once is cheaper than asking it about every page.
    let (small, large): (Vec<Input>, Vec<Input>) =
        inputs[1..].iter().partition(|(source, _)| source.len <= PAGE.min(first.len));
    let excluded = union(caller, &small, Aggregate::Sum).await?;
    let (mut pages, mut elements) = (first.pages(), Vec::new());
    while let Some(mut page) = pages.next(caller).await? {
        page.retain(|element| !excluded.contains_key(&element.member));
        for (source, _) in &large {
            let mut scores = look_up(caller, *source, &page).await?.into_iter();
            page.retain(|_| scores.next().flatten().is_none());
        }
        keep_elements(caller, &page)?;
        elements.extend(page);
    }
    Ok(elements)
}
