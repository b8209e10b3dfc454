//! Finds out what format a file has, and reads it.

use std::io::Read;

use fleetfit_core::Resources;

use crate::columns::Columns;
use crate::delimited::{self, Search};
use crate::lines::Lines;
use crate::record::is_comment;
use crate::rows::Rows;
use crate::{Dialect, Format, Trace, TraceError, input, jsonl, swf};

/// Lines of titles and comments above the data.
const PREAMBLE_LINES: u64 = 100;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The usable capacity of each VM type. Their names are the resource columns, and a job that
    /// none covers is oversized.
    pub capacities: Vec<Resources>,
    pub dialect: Dialect,
}

/// Reads a trace in one pass, taking compression, encoding and format from its content.
///
/// The trace may hold no jobs; [`Trace::notices`] tells of any that were left out.
pub fn read(input: impl Read, options: &ReadOptions) -> Result<Trace, TraceError> {
    let dialect = &options.dialect;
    let mut rows = Rows::new(Columns::new(options)?, options)?;
    let mut lines = Lines::new(input::decode(input, dialect.encoding.as_deref())?);
    let mut search = Search::new(dialect.format);
    while rows.notices().skipped_lines.count < PREAMBLE_LINES && lines.next_filled()? {
        let text = lines.text().trim();
        let (remark, comment) = (text.starts_with(';'), is_comment(text));
        match dialect.format.or_else(|| sniff(text)) {
            Some(Format::Jsonl) => return jsonl::read(lines, rows),
            Some(Format::Swf) => return swf::read(lines, rows, dialect.swf_arrival),
            Some(Format::Csv | Format::Tsv) | None => {}
        }
        if let Some(header) = search.try_line(&lines, &rows.columns)? {
            return delimited::read(lines, rows, header);
        }
        // An SWF file opens with any number of remarks, which are part of its format.
        if !remark {
            rows.notices().skipped_lines.add(lines.number());
        }
        search.saw_text |= !remark && !comment;
    }
    Err(search.failure())
}

/// The formats that have no header show themselves in their first row.
fn sniff(line: &str) -> Option<Format> {
    let array = line.strip_prefix('[').map(str::trim_start);
    if line.starts_with('{') || array.is_some_and(|rest| rest.is_empty() || rest.starts_with('{')) {
        Some(Format::Jsonl)
    } else {
        swf::is_row(line).then_some(Format::Swf)
    }
}
