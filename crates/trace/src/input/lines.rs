//! Numbered lines of bounded length, ended by LF, CRLF or CR.

use std::io::{BufRead, BufReader, Read};

use fleetfit_core::Quoted;

use crate::input::limits::Limits;
use crate::{TraceError, input};

/// The most bytes in a line, or in a row whose quoted cells span lines.
pub(crate) const LINE_BYTES: usize = 1 << 20;

pub(crate) struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    /// The current line, with its ending.
    line: String,
    number: u64,
    limits: Limits,
}

impl<'a> Lines<'a> {
    pub(crate) fn new(input: impl Read + 'a, limits: Limits) -> Self {
        let input = BufReader::with_capacity(1 << 16, Box::new(input) as Box<dyn Read>);
        Self { input, line: String::new(), number: 0, limits }
    }

    /// Peeks at some of the bytes that follow the current line.
    pub(crate) fn upcoming(&mut self) -> Result<&[u8], TraceError> {
        self.input
            .fill_buf()
            .map_err(|error| TraceError::at(self.number + 1, input::unreadable(&error)))
    }

    /// Returns everything after the current line, and the number of its first line.
    pub(crate) fn into_rest(self) -> (impl Read + 'a, u64) {
        (self.input, self.number + 1)
    }

    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// The current line with its ending, which is data inside a quoted cell.
    pub(crate) fn raw(&self) -> &str {
        &self.line
    }

    /// The current line without its ending, a byte-order mark (left by joining files) or a DOS end-of-file mark.
    pub(crate) fn text(&self) -> &str {
        let text = self.line.strip_prefix('\u{feff}').unwrap_or(&self.line);
        let marks = text.bytes().rev().take_while(|byte| matches!(byte, b'\n' | b'\r' | 0x1a));
        &text[..text.len() - marks.count()]
    }

    /// Moves to the next line that is not blank. False at the end.
    pub(crate) fn next_filled(&mut self) -> Result<bool, TraceError> {
        while self.next_any()? {
            if !self.text().trim_start().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves to the next line. False at the end.
    pub(crate) fn next_any(&mut self) -> Result<bool, TraceError> {
        // Blank lines count towards the limit, or a huge file of them would take long to refuse. The header and the end
        // of the file do not count.
        self.limits.check_rows(self.number.saturating_sub(1), self.number)?;
        self.number += 1;
        let mut line = std::mem::take(&mut self.line).into_bytes();
        line.clear();
        while line.last() != Some(&b'\n') {
            let chunk = self
                .input
                .fill_buf()
                .map_err(|error| TraceError::at(self.number, input::unreadable(&error)))?;
            let length = match line.last() {
                Some(b'\r') => usize::from(chunk.first() == Some(&b'\n')),
                _ => memchr::memchr2(b'\n', b'\r', chunk).map_or(chunk.len(), |end| end + 1),
            };
            if length == 0 {
                break;
            }
            line.extend_from_slice(&chunk[..length]);
            self.input.consume(length);
            if line.len() > LINE_BYTES {
                let message = "the line is longer than 1 MiB; a trace has one job on each line";
                return Err(TraceError::at(self.number, message));
            }
        }
        self.line = String::from_utf8(line).map_err(|error| {
            let shown = String::from_utf8_lossy(error.as_bytes());
            TraceError::at(self.number, format!("{} {}", Quoted(shown.trim_end()), input::NOT_UTF8))
        })?;
        Ok(!self.line.is_empty())
    }
}
