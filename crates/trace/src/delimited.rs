//! CSV and its relatives.

use crate::cells::{split, split_quoted};
use crate::columns::{Columns, Field};
use crate::lines::Lines;
use crate::record::{Record, is_comment, is_total};
use crate::rows::Rows;
use crate::writer::needs_guard;
use crate::{Format, Trace, TraceError};

/// Reads the rows below `header`.
pub(crate) fn read(mut lines: Lines, mut rows: Rows, header: Header) -> Result<Trace, TraceError> {
    let Header { delimiter, names, columns } = header;
    rows.columns = columns;
    // Semicolons mark the locales where 1.234 may be over a thousand.
    rows.numbers.point_may_group = delimiter == b';';
    let (width, needed) = (names.cells.len(), rows.columns.needed_width());
    let texts = [Field::Id, Field::Class].map(|field| rows.columns.of(field));
    let mut record = Record::default();
    // A row named Total is a spreadsheet's sum if it comes last, and otherwise a job.
    let mut total: Option<Record> = None;
    while lines.next_filled()? {
        record.start(lines.number());
        let comment = is_comment(lines.text());
        // An id may begin with # too, so a line with enough cells for a job is no comment.
        if comment && lines.text().split(char::from(delimiter)).count() < needed {
            rows.notices().skipped_lines.add(record.line);
            continue;
        }
        split(&mut lines, delimiter, &mut record)?;
        if record.iter().all(str::is_empty) {
            continue;
        }
        if let Some(job) = total.take() {
            rows.push(&job)?;
        }
        let found = record.cells.len();
        if found < needed || (found > width && record.iter().skip(width).any(|c| !c.is_empty())) {
            let fix = match found < needed {
                true => "complete the row or remove it".into(),
                false => format!("put quotes around values that contain {:?}", delimiter as char),
            };
            let message = format!("the header has {width} cells, but this row has {found}; {fix}");
            return Err(TraceError::at(record.line, message));
        }
        let maybe_total = record.get(0).is_some_and(is_total);
        for &column in texts.iter().flatten() {
            if let Some(Some(cell)) = record.cells.get_mut(column)
                && record.text[cell.clone()].strip_prefix('\'').is_some_and(needs_guard)
            {
                cell.start += 1;
            }
        }
        if maybe_total {
            total = Some(record.clone());
            continue;
        }
        match rows.push(&record) {
            Err(_) if record.iter().eq(names.iter()) => {
                rows.notices().skipped_lines.add(record.line);
            }
            result => result?,
        }
    }
    if let Some(total) = total {
        rows.notices().skipped_lines.add(total.line);
    }
    Ok(rows.finish())
}

pub(crate) struct Header {
    delimiter: u8,
    names: Record,
    columns: Columns,
}

/// The search for the header: the first line that names the columns a job needs.
pub(crate) struct Search {
    delimiters: &'static [u8],
    /// What the likeliest line so far lacks, after its known columns and its cells.
    nearest: Option<((usize, usize), TraceError)>,
    pub(crate) saw_text: bool,
}

impl Search {
    pub(crate) fn new(format: Option<Format>) -> Self {
        let delimiters: &[u8] = match format {
            Some(Format::Tsv) => b"\t",
            Some(Format::Csv) => b",;|",
            _ => b",\t;|",
        };
        Self { delimiters, nearest: None, saw_text: false }
    }

    pub(crate) fn try_line(
        &mut self,
        lines: &Lines,
        blank: &Columns,
    ) -> Result<Option<Header>, TraceError> {
        for &delimiter in self.delimiters {
            let mut names = Record { line: lines.number(), ..Record::default() };
            if split_quoted(lines.text(), delimiter, &mut names, None).is_some() {
                continue;
            }
            let mut columns = blank.clone();
            names.iter().try_for_each(|name| columns.add(name, names.line).map(drop))?;
            let Err(message) = columns.check() else {
                return Ok(Some(Header { delimiter, names, columns }));
            };
            let score = (columns.known(), names.cells.len());
            if self.nearest.as_ref().is_none_or(|(best, _)| score > *best) {
                self.nearest = Some((score, TraceError::at(names.line, message)));
            }
        }
        Ok(None)
    }

    pub(crate) fn failure(self) -> TraceError {
        match self.nearest {
            Some(((known, _), error)) if self.saw_text || known > 0 => error,
            _ => TraceError::new("the file has no header and no jobs"),
        }
    }
}
