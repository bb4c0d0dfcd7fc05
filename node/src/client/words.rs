//! A command that the node puts together itself, or keeps for later.

use shoal_resp::{Args, Span};

#[derive(Clone, Debug, Default)]
pub struct Words {
    buffer: Vec<u8>,
    spans: Vec<Span>,
}

impl Words {
    pub fn new(words: &[&[u8]]) -> Self {
        words.iter().collect()
    }

    pub fn push(&mut self, word: impl AsRef<[u8]>) {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(word.as_ref());
        self.spans.push(Span::new(start..self.buffer.len()));
    }

    pub fn args(&self) -> Args<'_> {
        Args { buffer: &self.buffer, spans: &self.spans }
    }

    pub fn capacity_bytes(&self) -> usize {
        size_of::<Self>() + self.buffer.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for Words {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut all = Self::default();
        words.into_iter().for_each(|word| all.push(word));
        all
    }
}
