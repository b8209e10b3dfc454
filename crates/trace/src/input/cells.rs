//! Splits a row into cells.
//!
//! The `csv` crate is not used, because it treats a quote after padding as data, and lets an unclosed
//! quote swallow the rest of the file.

use std::ops::Range;

use crate::TraceError;
use crate::input::lines::{LINE_BYTES, Lines};
use crate::input::record::{Record, trim};

#[derive(PartialEq, Eq)]
pub(crate) enum Layout {
    /// Cells are separated by this byte, and may be quoted as in CSV.
    Delimited(u8),
    /// `width` cells are separated by `|`, with no quoting. Any extra bars belong to the cell at the index `free`.
    Bars {
        width: usize,
        free: Option<usize>,
    },
    /// Cells have fixed widths, given as a range of bytes for each.
    Fixed(Vec<Range<usize>>),
    Spaces,
}

/// Whether a line is only a rule, such as `-----`, that underlines a header.
#[inline]
pub(crate) fn is_rule(line: &str) -> bool {
    line.bytes().all(|byte| b"-=+|: ".contains(&byte))
        && (line.contains("---") || line.contains("==="))
}

impl Layout {
    /// The fixed-width layout that a rule of dashes shows. Each run of dashes is one column.
    pub(crate) fn under(rule: &str) -> Self {
        let is_start = |at: &usize| {
            rule.as_bytes()[*at] != b' ' && (*at == 0 || rule.as_bytes()[at - 1] == b' ')
        };
        let starts: Vec<_> = (0..rule.len()).filter(is_start).collect();
        let ends = starts.iter().skip(1).copied().chain([usize::MAX]);
        Self::Fixed(starts.iter().zip(ends).map(|(start, end)| *start..end).collect())
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Delimited(b'\t') => "a table",
            Self::Delimited(_) => "CSV",
            _ => "a table with spaces",
        }
    }

    /// Counts the cells of a line that may be a comment, ignoring quotes.
    pub(crate) fn count(&self, line: &str) -> usize {
        match self {
            Self::Delimited(delimiter) => line.split(char::from(*delimiter)).count(),
            Self::Bars { .. } => line.split('|').count(),
            _ => 0,
        }
    }

    /// Reads the row that starts on the current line into an empty record.
    #[inline]
    pub(crate) fn split(&self, lines: &mut Lines, record: &mut Record) -> Result<(), TraceError> {
        match self {
            Self::Delimited(delimiter) => split_delimited(lines, *delimiter, record),
            _ => {
                self.split_line(lines.text(), record);
                Ok(())
            }
        }
    }

    /// Like `split`, for a single line. Returns false if the line leaves a quote open.
    pub(crate) fn split_line(&self, line: &str, record: &mut Record) -> bool {
        let mut push = |cell: &str| record.set(record.cells.len(), trim(cell));
        match self {
            Self::Delimited(delimiter) => {
                return split_quoted(line, *delimiter, record, None).is_none();
            }
            Self::Bars { width, free: Some(free) } if line.matches('|').count() >= *width => {
                let mut front = line.splitn(free + 1, '|');
                front.by_ref().take(*free).for_each(&mut push);
                let back: Vec<_> = front.flat_map(|rest| rest.rsplitn(width - free, '|')).collect();
                back.into_iter().rev().for_each(push);
            }
            Self::Bars { .. } => line.split('|').for_each(push),
            Self::Fixed(cells) => {
                let at = |byte: usize| line.floor_char_boundary(byte);
                cells.iter().for_each(|cell| push(&line[at(cell.start)..at(cell.end)]));
            }
            Self::Spaces => line.split_whitespace().for_each(push),
        }
        true
    }
}

fn split_delimited(
    lines: &mut Lines,
    delimiter: u8,
    record: &mut Record,
) -> Result<(), TraceError> {
    if split_plain(lines.text(), delimiter, record) {
        return Ok(());
    }
    record.start(lines.number());
    let mut open =
        split_quoted(lines.raw().trim_start_matches('\u{feff}'), delimiter, record, None);
    while open.is_some() {
        if record.text.len() + record.cells.len() > LINE_BYTES || !lines.next_any()? {
            let message = "a quote opens here and is never closed; close it or remove it";
            return Err(TraceError::at(record.line, message));
        }
        open = split_quoted(lines.raw(), delimiter, record, open);
    }
    Ok(())
}

/// The fast path for a line with no quotes or padding. Returns false if the line has any.
fn split_plain(line: &str, delimiter: u8, record: &mut Record) -> bool {
    let mut start = 0;
    for (at, byte) in line.bytes().enumerate() {
        if byte == delimiter {
            record.cells.push(Some(start..at));
            start = at + 1;
        } else if byte <= b'"' || !byte.is_ascii() {
            return false;
        }
    }
    record.cells.push(Some(start..line.len()));
    record.text.push_str(line);
    true
}

/// Adds a line's cells to the record. If a quote is left open, this returns where that cell starts in the record's
/// text, and the caller passes that as `open` with the next line.
fn split_quoted(
    mut rest: &str,
    delimiter: u8,
    record: &mut Record,
    mut open: Option<usize>,
) -> Option<usize> {
    let delimiter = char::from(delimiter);
    loop {
        let start = open.unwrap_or(record.text.len());
        let unpadded = rest.trim_start_matches(|c: char| c != delimiter && c.is_whitespace());
        let mut quoted =
            if open.take().is_some() { Some(rest) } else { unpadded.strip_prefix('"') };
        while let Some(inside) = quoted {
            let Some((content, after)) = inside.split_once('"') else {
                record.text.push_str(inside);
                return Some(start);
            };
            record.text.push_str(content);
            (rest, quoted) = (after, after.strip_prefix('"'));
            if quoted.is_some() {
                record.text.push('"');
            }
        }
        let next = rest.split_once(delimiter);
        record.text.push_str(trim(next.map_or(rest, |(cell, _)| cell)));
        record.cells.push(Some(start..record.text.len()));
        rest = next?.1;
    }
}
