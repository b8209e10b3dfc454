//! A buffered scanner for a stream of JSON. It returns a small value whole, and a large one a token at a time.

use std::io::Read;

use fleetfit_core::Quoted;

use crate::input::lines::LINE_BYTES;
use crate::{TraceError, input};

const CHUNK: u64 = 1 << 16;

pub(super) struct Scanner<R> {
    input: R,
    buffer: Vec<u8>,
    /// The position in `buffer`. Everything before it has been consumed.
    at: usize,
    pub(super) line: u64,
}

impl<R: Read> Scanner<R> {
    pub(super) fn new(input: R, line: u64) -> Self {
        Self { input, buffer: Vec::new(), at: 0, line }
    }

    /// The next byte, skipping white space, byte-order marks (left by joining files) and DOS end-of-file marks. `None`
    /// at the end of the input.
    pub(super) fn peek(&mut self) -> Result<Option<u8>, TraceError> {
        loop {
            while self.rest().len() < 3 && self.extend()? {}
            match self.rest() {
                [0xef, 0xbb, 0xbf, ..] => self.at += 3,
                [first, ..] if is_space(first) => {
                    self.take(self.rest().iter().take_while(|byte| is_space(byte)).count())
                }
                rest => return Ok(rest.first().copied()),
            }
        }
    }

    pub(super) fn take(&mut self, bytes: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.rest()[..bytes]).count() as u64;
        self.at += bytes;
    }

    /// Consumes the next token if it is `token`, and returns whether it was.
    pub(super) fn takes(&mut self, token: u8) -> Result<bool, TraceError> {
        let is_next = self.peek()? == Some(token);
        self.at += usize::from(is_next);
        Ok(is_next)
    }

    /// The text of the next object or string, without consuming it. `None` if it is too large, or never ends.
    pub(super) fn whole(&mut self) -> Result<Option<&str>, TraceError> {
        let (mut depth, mut is_in_string, mut is_escaped) = (0usize, false, false);
        let length = self.length_through(|byte| {
            match byte {
                _ if is_escaped => is_escaped = false,
                b'\\' => is_escaped = is_in_string,
                b'"' => is_in_string = !is_in_string,
                b'{' | b'[' if !is_in_string => depth += 1,
                b'}' | b']' if !is_in_string => depth = depth.saturating_sub(1),
                _ => {}
            }
            depth == 0 && !is_in_string
        })?;
        let text = |length| {
            str::from_utf8(&self.rest()[..length]).map_err(|_| self.error(input::NOT_UTF8))
        };
        length.map(text).transpose()
    }

    /// Consumes a number or a word such as `null`.
    pub(super) fn take_word(&mut self) -> Result<(), TraceError> {
        let length =
            self.length_through(|byte| !byte.is_ascii_alphanumeric() && !b"+-.".contains(&byte))?;
        let word = &self.rest()[..length.unwrap_or(1) - 1];
        match serde_json::from_slice::<serde::de::IgnoredAny>(word) {
            Ok(_) => self.at += word.len(),
            Err(_) => return Err(self.unexpected("a value")),
        }
        Ok(())
    }

    /// Consumes the rest of the line if `is_wanted` accepts it, and returns whether it did.
    pub(super) fn takes_line(&mut self, is_wanted: fn(&str) -> bool) -> Result<bool, TraceError> {
        let length =
            self.length_through(|byte| matches!(byte, b'\n' | b'\r'))?.unwrap_or(self.rest().len());
        let is_taken = is_wanted(&String::from_utf8_lossy(&self.rest()[..length]));
        self.take(if is_taken { length } else { 0 });
        Ok(is_taken)
    }

    pub(super) fn unexpected(&self, wanted: &str) -> TraceError {
        match self.rest() {
            [] => TraceError::at(self.line, "the JSON is cut short; export it again"),
            _ => self.error(&format!("is not JSON: {wanted} should come here")),
        }
    }

    /// An error that quotes the upcoming text, followed by `cause`.
    pub(super) fn error(&self, cause: &str) -> TraceError {
        let next = String::from_utf8_lossy(&self.rest()[..self.rest().len().min(80)]);
        TraceError::at(
            self.line,
            format!("{} {cause}", Quoted(next.lines().next().unwrap_or_default())),
        )
    }

    fn rest(&self) -> &[u8] {
        &self.buffer[self.at..]
    }

    /// The number of bytes up to and including the first that `is_last` accepts. `None` if there is no
    /// such byte within `LINE_BYTES`.
    fn length_through(
        &mut self,
        mut is_last: impl FnMut(u8) -> bool,
    ) -> Result<Option<usize>, TraceError> {
        let mut seen = 0;
        loop {
            let window = &self.rest()[seen..self.rest().len().min(LINE_BYTES)];
            if let Some(at) = window.iter().position(|byte| is_last(*byte)) {
                return Ok(Some(seen + at + 1));
            }
            seen += window.len();
            if seen == LINE_BYTES || !self.extend()? {
                return Ok(None);
            }
        }
    }

    /// Reads more input into the buffer. Returns false at the end of the input.
    fn extend(&mut self) -> Result<bool, TraceError> {
        if self.at >= self.rest().len() {
            self.buffer.drain(..std::mem::take(&mut self.at));
        }
        let read = self.input.by_ref().take(CHUNK).read_to_end(&mut self.buffer);
        Ok(read.map_err(|error| TraceError::at(self.line, input::unreadable(&error)))? > 0)
    }
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | 0x1a)
}
