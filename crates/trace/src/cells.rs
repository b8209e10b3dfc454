//! Splits a delimited row into cells.
//!
//! This is not left to the `csv` crate, which takes a quote after padding for data and
//! lets an unclosed quote swallow the rest of the file.

use crate::TraceError;
use crate::lines::{LINE_BYTES, Lines};
use crate::record::{Record, trim};

/// Reads the row that starts on the current line into an empty record.
pub(crate) fn split(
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

/// The short cut for a line with no quotes or padding. False if it has any.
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

/// Adds a line's cells. `open` and the result tell where a cell with an unclosed quote starts.
pub(crate) fn split_quoted(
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
