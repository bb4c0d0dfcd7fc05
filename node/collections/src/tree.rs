//! A B+ tree of records that knows the rank of each.
//!
//! Records are ordered by a 32-bit key, which settles most comparisons without reading a record,
//! and where keys are equal, by a comparison that the caller brings.

use std::cmp::Ordering;
use std::mem;
use std::ops::{Range, RangeInclusive};

use crate::page::Page;
use crate::{Record, heap};

const MAX_CHILDREN: usize = 32;
/// A branch grows by this many children at a time.
const GROWTH: usize = 4;

#[derive(Debug)]
pub struct Tree {
    root: Node,
    paired: bool,
    heap_bytes: usize,
}

/// Only the root is ever empty.
#[derive(Debug)]
struct Node {
    first_key: u32,
    len: usize,
    body: Body,
}

#[derive(Debug)]
enum Body {
    Leaf(Page),
    Branch(Vec<Node>),
}

/// A place in the order. `cmp` says how a record with the same key compares to it.
pub struct Probe<C> {
    pub key: u32,
    pub cmp: C,
}

impl<C: Fn(Record<'_>) -> Ordering> Probe<C> {
    #[inline]
    fn child_in(&self, children: &[Node]) -> usize {
        choose(children, &(self.key..=self.key), |record| (self.cmp)(record).is_le())
    }

    #[inline]
    fn place_in<'a>(&self, page: &'a Page) -> Result<(usize, Record<'a>), usize> {
        page.search(&(self.key..=self.key), &self.cmp)
    }
}

/// The last child that begins before a place, or else the first.
#[inline]
fn choose(children: &[Node], keys: &RangeInclusive<u32>, before: impl Fn(Record<'_>) -> bool) -> usize {
    let rest = &children[1..];
    let below = rest.partition_point(|child| child.first_key < *keys.start());
    let tied = |child: &Node| child.first_key <= *keys.end();
    if !rest.get(below).is_some_and(tied) {
        return below;
    }
    below + rest[below..].partition_point(|child| tied(child) && before(child.first()))
}

impl Tree {
    pub fn new(paired: bool) -> Self {
        Self { root: Node::new(Body::Leaf(Page::new(paired))), paired, heap_bytes: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.root.len
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    #[inline]
    pub fn get(&self, probe: &Probe<impl Fn(Record<'_>) -> Ordering>) -> Option<Record<'_>> {
        let mut node = &self.root;
        loop {
            match &node.body {
                Body::Leaf(page) => return probe.place_in(page).ok().map(|(_, record)| record),
                Body::Branch(children) => node = &children[probe.child_in(children)],
            }
        }
    }

    /// How many records have a key below `keys`, or one within them and are `before`.
    pub fn rank(&self, keys: RangeInclusive<u32>, before: impl Fn(Record<'_>) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match &node.body {
                Body::Leaf(page) => {
                    let cmp =
                        |record: Record<'_>| if before(record) { Ordering::Less } else { Ordering::Greater };
                    return rank + page.search(&keys, cmp).map_or_else(|at| at, |(at, _)| at);
                }
                Body::Branch(children) => {
                    let at = choose(children, &keys, &before);
                    rank += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at];
                }
            }
        }
    }

    /// Visits the records of `ranks`, with their keys, until `visit` returns false.
    pub fn each<'a>(
        &'a self,
        ranks: Range<usize>,
        reverse: bool,
        mut visit: impl FnMut(u32, Record<'a>) -> bool,
    ) {
        self.root.each(ranks.start..ranks.end.min(self.len()), reverse, &mut visit);
    }

    /// Puts `new` at `probe`, or removes what is there. `seen` is shown the old record.
    #[inline]
    pub fn set(
        &mut self,
        probe: &Probe<impl Fn(Record<'_>) -> Ordering>,
        new: Option<Record<'_>>,
        seen: impl FnOnce(Record<'_>),
    ) {
        let mut siblings = Vec::new();
        self.root.set(probe, new, seen, &mut siblings, &mut self.heap_bytes);
        if !siblings.is_empty() {
            siblings.insert(0, self.take_root());
            self.heap_bytes += heap::cost::<Node>(siblings.capacity());
            self.root = Node::new(Body::Branch(siblings));
        }
        while let Body::Branch(children) = &mut self.root.body
            && children.len() <= 1
        {
            self.heap_bytes -= heap::cost::<Node>(children.capacity());
            self.root = children.pop().unwrap_or(Self::new(self.paired).root);
        }
    }

    fn take_root(&mut self) -> Node {
        mem::replace(&mut self.root, Self::new(self.paired).root)
    }

    /// Frees up to `max_pages`, after which the tree is only good for dropping. True when none is left.
    pub fn release(&mut self, max_pages: usize) -> bool {
        (0..max_pages).any(|_| !self.root.release_last(&mut self.heap_bytes))
    }

    /// Panics unless the counts, the order of the keys and the accounting are right.
    pub fn validate(&self) {
        assert_eq!(self.root.validate(), self.heap_bytes);
        let mut last = 0;
        self.each(0..self.len(), false, |key, _| {
            assert!(mem::replace(&mut last, key) <= key);
            true
        });
    }
}

impl Body {
    /// Without what its children take.
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Leaf(page) => page.heap_bytes(),
            Self::Branch(children) => heap::cost::<Node>(children.capacity()),
        }
    }

    #[inline]
    fn first_key(&self) -> u32 {
        match self {
            Self::Leaf(page) if page.len() == 0 => 0,
            Self::Leaf(page) => page.key(0),
            Self::Branch(children) => children.first().map_or(0, |child| child.first_key),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Leaf(page) => page.len(),
            Self::Branch(children) => children.iter().map(|child| child.len).sum(),
        }
    }
}

impl Node {
    fn new(body: Body) -> Self {
        Self { first_key: body.first_key(), len: body.len(), body }
    }

    fn first(&self) -> Record<'_> {
        match &self.body {
            Body::Leaf(page) => page.record(0),
            Body::Branch(children) => children[0].first(),
        }
    }

    fn each<'a>(
        &'a self,
        ranks: Range<usize>,
        reverse: bool,
        visit: &mut impl FnMut(u32, Record<'a>) -> bool,
    ) -> bool {
        match &self.body {
            Body::Leaf(page) => all(ranks, reverse, |at| visit(page.key(at), page.record(at))),
            Body::Branch(children) => {
                let mut edge = if reverse { self.len } else { 0 };
                all(children.iter(), reverse, |child| {
                    let start = if reverse { edge - child.len } else { edge };
                    edge = if reverse { start } else { start + child.len };
                    let within =
                        ranks.start.saturating_sub(start)..ranks.end.saturating_sub(start).min(child.len);
                    within.is_empty() || child.each(within, reverse, visit)
                })
            }
        }
    }

    /// Leaves in `siblings` the nodes that must follow this one.
    fn set(
        &mut self,
        probe: &Probe<impl Fn(Record<'_>) -> Ordering>,
        new: Option<Record<'_>>,
        seen: impl FnOnce(Record<'_>),
        siblings: &mut Vec<Self>,
        heap_bytes: &mut usize,
    ) {
        let bytes_before = self.body.heap_bytes();
        match &mut self.body {
            Body::Leaf(page) => {
                for page in set_in_page(page, probe, new, seen).into_iter().flatten() {
                    siblings.push(Self::new(Body::Leaf(page)));
                }
                self.len = page.len();
            }
            Body::Branch(children) => {
                let at = probe.child_in(children);
                let len_before = children[at].len;
                children[at].set(probe, new, seen, siblings, heap_bytes);
                self.len = self.len - len_before + children[at].len;
                if !siblings.is_empty() {
                    adopt(children, at + 1, siblings);
                    self.len = self.body.len();
                } else if new.is_none() {
                    consolidate(children, at, heap_bytes);
                }
            }
        }
        self.first_key = self.body.first_key();
        let added: usize = siblings.iter().map(|sibling| sibling.body.heap_bytes()).sum();
        *heap_bytes = *heap_bytes + added + self.body.heap_bytes() - bytes_before;
    }

    /// Takes over the contents of the next node if there is room, and says whether there was.
    fn absorb(&mut self, next: &mut Self) -> bool {
        match (&mut self.body, &mut next.body) {
            (Body::Leaf(page), Body::Leaf(other)) if page.can_join(other) => {
                page.append(other, 0..other.len())
            }
            (Body::Branch(children), Body::Branch(others))
                if children.len() + others.len() <= MAX_CHILDREN * 3 / 4 =>
            {
                children.reserve_exact(others.len());
                children.append(others);
            }
            _ => return false,
        }
        self.len += next.len;
        true
    }

    /// False if it has no children left.
    fn release_last(&mut self, heap_bytes: &mut usize) -> bool {
        let Body::Branch(children) = &mut self.body else { return false };
        let Some(last) = children.last_mut() else { return false };
        if !last.release_last(heap_bytes) {
            *heap_bytes -= last.body.heap_bytes();
            children.pop();
        }
        true
    }

    /// Returns what it takes with its children.
    fn validate(&self) -> usize {
        assert_eq!((self.first_key, self.len), (self.body.first_key(), self.body.len()));
        let Body::Branch(children) = &self.body else { return self.body.heap_bytes() };
        assert!(children.len() <= MAX_CHILDREN && children.iter().all(|child| child.len > 0));
        self.body.heap_bytes() + children.iter().map(Self::validate).sum::<usize>()
    }
}

#[inline]
fn all<T>(mut items: impl DoubleEndedIterator<Item = T>, reverse: bool, test: impl FnMut(T) -> bool) -> bool {
    if reverse { items.rev().all(test) } else { items.all(test) }
}

#[inline]
fn set_in_page(
    page: &mut Page,
    probe: &Probe<impl Fn(Record<'_>) -> Ordering>,
    new: Option<Record<'_>>,
    seen: impl FnOnce(Record<'_>),
) -> [Option<Page>; 2] {
    let place = probe.place_in(page).inspect(|(_, old)| seen(*old));
    match (place, new) {
        (Ok((_, old)), Some(record)) if old.value == record.value => {}
        (Ok((at, _)), Some(record)) => return page.replace(at, record),
        (Err(at), Some(record)) => return page.insert(at, probe.key, record),
        (Ok((at, _)), None) => page.remove(at),
        (Err(_), None) => {}
    }
    [None, None]
}

/// Makes `siblings` children from `at` on. Leaves in it the other half, if they are then too many.
fn adopt(children: &mut Vec<Node>, at: usize, siblings: &mut Vec<Node>) {
    if children.len() + siblings.len() > children.capacity() {
        children.reserve_exact(GROWTH);
    }
    children.splice(at..at, siblings.drain(..));
    if children.len() > MAX_CHILDREN {
        siblings.push(Node::new(Body::Branch(children.split_off(children.len() / 2))));
        children.shrink_to_fit();
    }
}

/// After the child at `at` has shrunk: drops it if it is empty, or joins it with a neighbour.
fn consolidate(children: &mut Vec<Node>, at: usize, heap_bytes: &mut usize) {
    if children[at].len == 0 {
        *heap_bytes -= children.remove(at).body.heap_bytes();
        return;
    }
    for left in [at, at.saturating_sub(1)] {
        let Some([node, next]) = children[left..].first_chunk_mut() else { continue };
        let bytes_before = node.body.heap_bytes() + next.body.heap_bytes();
        if node.absorb(next) {
            *heap_bytes = *heap_bytes + node.body.heap_bytes() - bytes_before;
            children.remove(left + 1);
            return;
        }
    }
}
