//! Writes replies in the protocol version that the client chose.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Debug)]
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    pub protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol }
    }

    /// For replies that are written by other means.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.out
    }

    /// Appends bytes that are a reply already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.out.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text);
    }

    /// `text` begins with the error's code, such as `ERR`.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', text);
    }

    /// Line breaks become spaces: the text may quote a client, and must not end the reply early.
    fn line(&mut self, kind: u8, text: &str) {
        self.out.push(kind);
        self.out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.out.push(b':');
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    #[inline]
    fn header(&mut self, kind: u8, length: usize) {
        let digit = |power: usize| b'0' + (length / power % 10) as u8;
        match length {
            0..10 => self.raw(&[kind, digit(1), b'\r', b'\n']),
            10..100 => self.raw(&[kind, digit(10), digit(1), b'\r', b'\n']),
            100..1000 => self.raw(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
            _ => {
                self.out.push(kind);
                self.raw(itoa::Buffer::new().format(length).as_bytes());
                self.raw(b"\r\n");
            }
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        self.bulk_with(bytes.len(), |out| out.extend_from_slice(bytes));
    }

    /// `append` must add exactly `length` bytes.
    #[inline]
    pub fn bulk_with(&mut self, length: usize, append: impl FnOnce(&mut Vec<u8>)) {
        // In one step, or the line end would double a buffer that a large value has just filled.
        self.out.reserve(length + 32);
        self.header(b'$', length);
        append(self.out);
        self.raw(b"\r\n");
    }

    pub fn double(&mut self, number: f64) {
        let text = crate::format_double(number);
        if self.protocol == Protocol::Resp2 {
            return self.bulk(&text);
        }
        self.out.push(b',');
        self.raw(&text);
        self.raw(b"\r\n");
    }

    pub fn text(&mut self, text: &str) {
        self.bulk(text.as_bytes());
    }

    /// Text that redis-cli prints as it is.
    pub fn verbatim(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.text(text);
        }
        self.header(b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(self.by_protocol(b"$-1\r\n", b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.raw(self.by_protocol(b"*-1\r\n", b"_\r\n"));
    }

    #[inline]
    pub fn array(&mut self, length: usize) {
        self.header(b'*', length);
    }

    pub fn set(&mut self, length: usize) {
        self.header(self.by_protocol(b"*", b"~")[0], length);
    }

    /// What a client gets without asking.
    pub fn push(&mut self, length: usize) {
        self.header(self.by_protocol(b"*", b">")[0], length);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(2 * pairs),
            Protocol::Resp3 => self.header(b'%', pairs),
        }
    }

    #[inline]
    fn by_protocol(&self, resp2: &'static [u8], resp3: &'static [u8]) -> &'static [u8] {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }
}
