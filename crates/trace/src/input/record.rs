//! One row's cells, in buffers that are reused for every row of a file.

use std::fmt::{Display, Write};
use std::ops::Range;

#[derive(Clone, Default)]
pub(crate) struct Record {
    /// The number of the line on which the row starts.
    pub(crate) line: u64,
    pub(crate) text: String,
    /// Each column's part of `text`. `None` if this row lacks the key.
    pub(crate) cells: Vec<Option<Range<usize>>>,
}

impl Record {
    pub(crate) fn start(&mut self, line: u64) {
        self.line = line;
        self.text.clear();
        self.cells.clear();
    }

    #[inline]
    pub(crate) fn get(&self, column: usize) -> Option<&str> {
        Some(&self.text[self.cells.get(column)?.clone()?])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.cells.len()).map(|column| self.get(column).unwrap_or_default())
    }

    pub(crate) fn set(&mut self, column: usize, value: impl Display) {
        let start = self.text.len();
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{value}");
        if self.cells.len() <= column {
            self.cells.resize(column + 1, None);
        }
        self.cells[column] = Some(start..self.text.len());
    }

    pub(crate) fn unset(&mut self, column: usize) {
        self.cells.get_mut(column).map(Option::take);
    }
}

/// Whether a cell is how some exporter says "no value".
#[inline]
pub(crate) fn is_blank(cell: &str) -> bool {
    const WORDS: [&str; 11] =
        ["", "-", "null", "none", "na", "n/a", "#n/a", "nan", "nat", "unknown", "\\n"];
    !cell.as_bytes().first().is_some_and(u8::is_ascii_digit)
        && WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// Whether a line is a comment, or the fence around text pasted from Markdown.
pub(crate) fn is_comment(line: &str) -> bool {
    line.starts_with('#') || line.starts_with("//") || line.starts_with("```")
}

/// Whether a cell is the label of a spreadsheet's row of sums.
pub(crate) fn is_total(cell: &str) -> bool {
    ["total", "total:", "totals", "grand total"].iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// Like `str::trim`, with a fast path for a cell that has no padding.
#[inline]
pub(crate) fn trim(cell: &str) -> &str {
    match cell.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => cell,
        [only] if only.is_ascii_graphic() => cell,
        _ => cell.trim(),
    }
}
