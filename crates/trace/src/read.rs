//! Finds out what format a file has, and reads it.

use std::io::Read;

use crate::formats::header_search::Search;
use crate::formats::{json, swf, table};
use crate::input::limits::Limits;
use crate::input::lines::Lines;
use crate::input::record::is_comment;
use crate::input::xlsx;
use crate::input::{self, Content};
use crate::jobs::Rows;
use crate::{Format, ReadOptions, Trace, TraceError};

/// The most lines of titles and comments that may come before the data.
const PREAMBLE_LINES: u64 = 100;

/// Reads a trace in one pass, detecting its compression, encoding and format from its content.
///
/// The trace may hold no jobs. [`Trace::notices`] reports any that were left out.
pub fn read(input: impl Read, options: &ReadOptions) -> Result<Trace, TraceError> {
    let (dialect, limits) = (&options.dialect, Limits::new(&options.dialect));
    // Bad options are reported before a bad file.
    Rows::new(options)?;
    match input::open(input, dialect.encoding.as_deref(), limits)? {
        Content::Text(_) if dialect.format == Some(Format::Xlsx) => {
            Err(TraceError::new("the file is not an Excel workbook; leave out --format"))
        }
        Content::Text(text) => read_text(Lines::new(text, limits), options),
        Content::Workbook(bytes) => xlsx::read(&bytes, &dialect.lists, limits, |sheet, lines| {
            let mut trace = read_text(lines, options)?;
            trace.notices.format = format!("{}, in the sheet {sheet}", trace.notices.format);
            Ok(trace)
        }),
    }
}

fn read_text(mut lines: Lines, options: &ReadOptions) -> Result<Trace, TraceError> {
    let (dialect, mut rows) = (&options.dialect, Rows::new(options)?);
    let is_open = dialect.format.is_none() && dialect.header.is_empty();
    let may_be_json = is_open || dialect.format == Some(Format::Slurm);
    let mut search = Search::new(dialect);
    while rows.notices().skipped_lines.count < PREAMBLE_LINES {
        // Peek for JSON before reading a line, because one line of JSON can be the whole file.
        if dialect.format.is_some_and(Format::is_json)
            || may_be_json && json::begins(lines.upcoming()?)
        {
            return json::read(lines, rows, dialect);
        }
        if !lines.next_any()? {
            break;
        }
        let text = lines.text().trim();
        let (remark, comment) = (text.starts_with(';'), is_comment(text));
        if text.is_empty() {
            continue;
        } else if dialect.format == Some(Format::Swf) || is_open && swf::is_row(text) {
            return swf::read(lines, rows, dialect.swf_arrival);
        } else if let Some(header) = search.try_line(&lines, &rows.columns)? {
            if (1..lines.number()).contains(&header.names.line) {
                rows.notices().skipped_lines.take_back(header.names.line);
            }
            return table::read(lines, rows, header);
        }
        // An SWF file opens with any number of remarks, which are part of its format.
        if !remark {
            rows.notices().skipped_lines.add(lines.number());
        }
        search.saw_text |= !remark && !comment;
    }
    Err(search.failure())
}
