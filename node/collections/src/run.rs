//! Records one after another with no index: a packed collection, or a page of a list.

use std::ops::Range;

use crate::Record;

#[derive(Clone, Copy, Debug)]
pub struct Run<'a> {
    pub bytes: &'a [u8],
    pub len: usize,
    pub paired: bool,
}

impl<'a> Run<'a> {
    #[inline]
    pub fn records(self) -> impl Iterator<Item = Record<'a>> + Clone {
        Record::all(self.bytes, self.paired)
    }

    /// Each record with the bytes that it takes.
    #[inline]
    pub fn places(self) -> impl Iterator<Item = (Range<usize>, Record<'a>)> {
        let mut rest = self.bytes;
        std::iter::from_fn(move || {
            let start = self.bytes.len() - rest.len();
            let record = Record::take(&mut rest, self.paired)?;
            Some((start..self.bytes.len() - rest.len(), record))
        })
    }

    /// The bytes that the records of `indexes` take.
    #[inline]
    pub fn span(self, indexes: Range<usize>) -> Range<usize> {
        let (mut places, end) = (self.places(), self.bytes.len());
        let mut skip = |count| places.by_ref().take(count).last().map(|(place, _)| place.end);
        let start = if indexes.start >= self.len { end } else { skip(indexes.start).unwrap_or(0) };
        start..if indexes.end >= self.len { end } else { skip(indexes.len()).unwrap_or(start) }
    }

    /// Returns false once `visit` has.
    #[inline]
    pub fn each(
        self,
        indexes: Range<usize>,
        reverse: bool,
        visit: &mut impl FnMut(Record<'a>) -> bool,
    ) -> bool {
        let mut records = self.records().skip(indexes.start).take(indexes.len());
        if reverse && indexes.len() > 1 {
            let mut held = Vec::with_capacity(indexes.len());
            held.extend(records);
            held.into_iter().rev().all(visit)
        } else {
            records.all(visit)
        }
    }
}

/// Keeps the records for which `keep` holds, and returns how many they are.
pub fn retain(bytes: &mut Vec<u8>, paired: bool, mut keep: impl FnMut(Record<'_>) -> bool) -> usize {
    let (mut read, mut written, mut kept) = (0, 0, 0);
    loop {
        let mut rest = &bytes[read..];
        let Some(keeps) = Record::take(&mut rest, paired).map(&mut keep) else { break };
        let end = bytes.len() - rest.len();
        if keeps {
            if read != written {
                bytes.copy_within(read..end, written);
            }
            (written, kept) = (written + end - read, kept + 1);
        }
        read = end;
    }
    bytes.truncate(written);
    kept
}
