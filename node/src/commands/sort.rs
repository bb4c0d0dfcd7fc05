//! `SORT`, whose patterns name further keys once the elements are known.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use shoal_map::{Rights, Vnode, vnode_of};
use shoal_resp::{Args, Reply, parse_double};

use super::steps::{self, Element, Kind, PAGE, into_bytes, keep};
use super::{Command, Error, Flags, integer, is};
use crate::client::{Caller, Port, Words};
use crate::data::Slot;
use crate::limits::MAX_KEY_BYTES;

pub const COMMANDS: &[Command] = &[
    Command::task("sort", -2, Flags::GROWING_WRITE, |caller, args, reply| {
        Box::pin(sort(caller, args, true, reply))
    })
    .keys_at(1, 1, 1),
    Command::task("sort_ro", -2, Flags::READ, |caller, args, reply| {
        Box::pin(sort(caller, args, false, reply))
    })
    .keys_at(1, 1, 1),
    Command::on_key("key.value", -2, Flags::INTERNAL.and(Flags::READ), value),
];

/// Keys are looked up in rounds of about this many bytes of requests.
const LOOKUP_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
enum Pattern<'a> {
    Element,
    /// Has no `*`, and names nothing.
    Constant,
    Key {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|byte| *byte == b'*') else {
            return if text == b"#" { Self::Element } else { Self::Constant };
        };
        let (before, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { before, after: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { before, after: rest, field: None },
        }
    }

    /// The request for what the pattern means for `member`, if that can be a key.
    fn lookup(self, member: &[u8]) -> Option<Words> {
        let Self::Key { before, after, field } = self else { return None };
        (before.len() + member.len() + after.len() <= MAX_KEY_BYTES)
            .then(|| [b"key.value", &[before, member, after].concat()[..]].into_iter().chain(field).collect())
    }
}

/// A string, or a field of a hash. Null for a key of another type.
fn value(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match steps::delegate(if args.len() == 2 { b"get" } else { b"hget" }, slot, args, reply) {
        Err(error) if error == Error::WRONG_TYPE => reply.null(),
        other => other?,
    }
    Ok(())
}

#[derive(Default)]
struct Options<'a> {
    descending: bool,
    alpha: bool,
    unsorted: bool,
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    offset: usize,
    limit: Option<usize>,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, may_store: bool, port: Port) -> Result<Self, Error> {
        let (mut options, mut words) = (Self::default(), args.from(2));
        let denied =
            |option: &str| Error::new(format!("ERR {option} option of SORT denied in Cluster mode."));
        while let Some(word) = words.next() {
            let mut operand = || words.next().ok_or(Error::SYNTAX);
            if is(word, "asc") || is(word, "desc") {
                options.descending = is(word, "desc");
            } else if is(word, "alpha") {
                options.alpha = true;
            } else if is(word, "limit") {
                let (offset, limit) = (operand()?, operand()?);
                options.offset = integer(offset)?.try_into().unwrap_or(0);
                options.limit = integer(limit)?.try_into().ok();
            } else if is(word, "store") && may_store {
                options.destination = Some(operand()?);
            } else if is(word, "by") {
                match Pattern::parse(operand()?) {
                    Pattern::Key { .. } if port == Port::Cluster => return Err(denied("BY")),
                    pattern @ Pattern::Key { .. } => options.by = Some(pattern),
                    Pattern::Element | Pattern::Constant => options.unsorted = true,
                }
            } else if is(word, "get") {
                match Pattern::parse(operand()?) {
                    Pattern::Key { .. } if port == Port::Cluster => return Err(denied("GET")),
                    pattern => options.gets.push(pattern),
                }
            } else {
                return Err(Error::SYNTAX);
            }
        }
        options.by = options.by.filter(|_| !options.unsorted);
        Ok(options)
    }

    /// Every key that a pattern can name begins with what stands before its star.
    fn permit(&self, caller: &Caller) -> Result<(), Error> {
        for pattern in self.by.iter().chain(&self.gets) {
            if let Pattern::Key { before, .. } = pattern {
                caller.require("sort", Rights::READ, before)?;
            }
        }
        self.destination.map_or(Ok(()), |key| caller.require("sort", Rights::WRITE, key))
    }

    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.limit.unwrap_or(len)).min(len)
    }
}

async fn sort(
    caller: &mut Caller,
    args: Args<'_>,
    may_store: bool,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let options = Options::parse(args, may_store, caller.session.port)?;
    options.permit(caller)?;
    let named: BTreeSet<Vnode> = [&args[1]].into_iter().chain(options.destination).map(vnode_of).collect();
    if caller.session.port == Port::Cluster && named.len() > 1 {
        return Err(Error::CROSS_SLOT);
    }
    caller.lock_vnodes(named.clone()).await?;
    let mark = caller.executor.lease.mark();
    let mut elements = read(caller, &args[1], &options).await?;
    let mut vnodes = looked_up(&elements, &options).await;
    // Locks are taken in order, so let go and start over now that all are known.
    if !caller.nested && !vnodes.is_subset(&named) {
        drop(elements);
        caller.executor.lease.rewind(mark);
        caller.unlock().await;
        caller.lock_vnodes(&vnodes | &named).await?;
        elements = read(caller, &args[1], &options).await?;
        vnodes = looked_up(&elements, &options).await;
    }
    caller.lock_vnodes(vnodes).await?;
    if !options.unsorted {
        elements = arrange(caller, elements, &options).await?;
    }
    let values = match &options.gets[..] {
        [] => elements.into_iter().map(|element| Some(element.member)).collect(),
        gets => resolve(caller, &elements, gets).await?,
    };
    if let Some(destination) = options.destination {
        let elements = values.into_iter().map(|value| Element::plain(value.unwrap_or_default())).collect();
        return steps::store(caller, destination, (Kind::List, "sortstore"), elements, reply).await;
    }
    keep(caller, 0, values.iter().flatten().map(Vec::len).sum())?;
    reply.array(values.len());
    for (index, value) in values.into_iter().enumerate() {
        match value {
            Some(value) => reply.bulk(&value),
            None => reply.null(),
        }
        steps::pause(index).await;
    }
    Ok(())
}

/// All the elements, or, when there is no sorting to do, those of the result.
async fn read(caller: &mut Caller, key: &[u8], options: &Options<'_>) -> Result<Vec<Element>, Error> {
    let source = steps::source(caller, key).await?;
    source.kind.require(&[Kind::List, Kind::Set, Kind::SortedSet])?;
    let (len, window) = (source.len, options.window(source.len));
    if !options.unsorted {
        return source.gather(caller, 0..len).await;
    }
    if source.kind == Kind::Set {
        // A set has no order of its own, and this one is the same on every copy.
        let elements = source.gather(caller, 0..len).await?;
        return Ok(select(elements, options.descending, window).await);
    }
    let positions = if options.descending { len - window.end..len - window.start } else { window };
    let mut elements = source.gather(caller, positions).await?;
    if options.descending {
        elements.reverse();
    }
    Ok(elements)
}

async fn looked_up(elements: &[Element], options: &Options<'_>) -> BTreeSet<Vnode> {
    let mut vnodes = BTreeSet::new();
    let patterns: Vec<Pattern> = options.by.iter().chain(&options.gets).copied().collect();
    for (index, pattern) in patterns.into_iter().enumerate() {
        for (done, element) in (index * elements.len()..).zip(elements) {
            vnodes.extend(pattern.lookup(&element.member).map(|words| vnode_of(&words.args()[1])));
            steps::pause(done).await;
        }
    }
    vnodes
}

/// What each pattern means for each element.
async fn resolve(
    caller: &mut Caller,
    elements: &[Element],
    patterns: &[Pattern<'_>],
) -> Result<Vec<Option<Vec<u8>>>, Error> {
    let (total, mut values) = (elements.len() * patterns.len(), Vec::new());
    while values.len() < total {
        let (start, mut places, mut lookups, mut bytes) = (values.len(), Vec::new(), Vec::new(), 0);
        while values.len() < total.min(start + PAGE) && bytes < LOOKUP_BYTES {
            let (member, pattern) =
                (&elements[values.len() / patterns.len()].member, patterns[values.len() % patterns.len()]);
            bytes += member.len();
            if let Some(words) = pattern.lookup(member) {
                bytes += words.capacity_bytes();
                places.push(values.len());
                lookups.push(words);
            }
            values.push(matches!(pattern, Pattern::Element).then(|| member.clone()));
        }
        for (place, answer) in places.into_iter().zip(caller.call_all(&lookups).await?) {
            values[place] = into_bytes(answer);
        }
        keep(caller, values.len() - start, values[start..].iter().flatten().map(Vec::len).sum())?;
        tokio::task::yield_now().await;
    }
    Ok(values)
}

async fn arrange(
    caller: &mut Caller,
    elements: Vec<Element>,
    options: &Options<'_>,
) -> Result<Vec<Element>, Error> {
    let window = options.window(elements.len());
    let mut weights = resolve(caller, &elements, options.by.as_slice()).await?.into_iter();
    let mut weighed = Vec::with_capacity(elements.len());
    for Element { member, .. } in elements {
        let (text, score) = match (weights.next(), options.alpha) {
            (weight, true) => (weight.flatten(), 0.0),
            (None, false) => (None, number(&member)?),
            (Some(weight), false) => (None, number(&weight.unwrap_or_default())?),
        };
        weighed.push((text, Element { member, score }));
        steps::pause(weighed.len()).await;
    }
    Ok(select(weighed, options.descending, window).await.into_iter().map(|(_, element)| element).collect())
}

/// Laxer than elsewhere, as in Redis: nothing is zero, spaces may come first, and a NUL ends it.
fn number(text: &[u8]) -> Result<f64, Error> {
    let text = text.split(|byte| *byte == 0).next().unwrap_or_default();
    let number = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    number.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
}

async fn select<T: Ord>(items: Vec<T>, descending: bool, window: Range<usize>) -> Vec<T> {
    let mut sorted = if descending {
        let reversed: Vec<Reverse<T>> = items.into_iter().map(Reverse).collect();
        steps::least(reversed, window.end).await.into_iter().map(|item| item.0).collect()
    } else {
        steps::least(items, window.end).await
    };
    sorted.split_off(window.start.min(sorted.len()))
}
