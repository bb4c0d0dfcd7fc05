//! What every collection is a series of.

use std::cmp::Ordering;

use crate::Element;

/// A field and its value, or a member and its score. In sets and lists, `value` is empty and is
/// not stored; the others are called `paired`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a> {
    pub member: Element<'a>,
    pub value: Element<'a>,
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn alone(member: Element<'a>) -> Self {
        Self { member, value: Element::EMPTY }
    }

    /// The order of a sorted set.
    #[inline]
    pub fn cmp_by_score(self, other: Record<'_>) -> Ordering {
        self.value.score().total_cmp(&other.value.score()).then_with(|| self.member.cmp_text(other.member))
    }

    #[inline]
    pub(crate) fn width(self, paired: bool) -> usize {
        self.member.width() + if paired { self.value.width() } else { 0 }
    }

    #[inline]
    pub(crate) fn write(self, paired: bool, out: &mut [u8]) {
        let rest = self.member.write(out);
        if paired {
            self.value.write(rest);
        }
    }

    pub(crate) fn append(self, paired: bool, out: &mut Vec<u8>) {
        self.member.append(out);
        if paired {
            self.value.append(out);
        }
    }

    #[inline(always)]
    pub(crate) fn take(input: &mut &'a [u8], paired: bool) -> Option<Self> {
        let member = Element::take(input)?;
        Some(Self { member, value: if paired { Element::take(input)? } else { Element::EMPTY } })
    }

    #[inline]
    pub(crate) fn all(mut encoded: &'a [u8], paired: bool) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || Self::take(&mut encoded, paired))
    }
}
