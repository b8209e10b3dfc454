//! Rows under a header: CSV and its relatives, and columns of fixed width.

use crate::columns::Field;
use crate::formats::header_search::Header;
use crate::input::cells::{Layout, is_rule};
use crate::input::lines::Lines;
use crate::input::record::{Record, is_comment, is_total};
use crate::jobs::Rows;
use crate::{Trace, TraceError, guard};

pub(crate) fn read(mut lines: Lines, mut rows: Rows, header: Header) -> Result<Trace, TraceError> {
    let Header { mut layout, names, columns, mut tool } = header;
    rows.columns = columns;
    // Semicolons suggest a locale in which 1.234 may mean one thousand two hundred and thirty-four.
    rows.numbers.point_may_group = layout == Layout::Delimited(b';');
    let format = tool.as_ref().map_or(layout.name(), |tool| tool.name());
    if let Some(tool) = &tool {
        (rows.is_export, rows.numbers.is_binary) = (true, true);
        // Quotes show that a spreadsheet has saved the export again, so the tool's own layout does not apply.
        if !lines.text().starts_with('"') {
            layout = tool.layout(layout);
        }
    }
    let (width, needed) = (names.cells.len(), rows.columns.needed_of(names.cells.len()));
    let texts = [Field::Id, Field::Class].map(|field| rows.columns.of(field));
    let mut push = |record: &mut Record, rows: &mut Rows| match &mut tool {
        Some(tool) => tool.push(record, rows),
        None => rows.push(record),
    };
    let (mut record, mut is_on_a_row) = (Record::default(), names.line == 0);
    // A row named Total is a spreadsheet's sum if it comes last, and otherwise a job.
    let mut total: Option<Record> = None;
    while std::mem::take(&mut is_on_a_row) || lines.next_filled()? {
        record.start(lines.number());
        // An id may also begin with #, so a line with enough cells for a job is not a comment.
        if is_rule(lines.text()) || is_comment(lines.text()) && layout.count(lines.text()) < needed
        {
            rows.notices().skipped_lines.add(record.line);
            continue;
        }
        layout.split(&mut lines, &mut record)?;
        if record.iter().all(str::is_empty) {
            continue;
        } else if record.iter().eq(names.iter()) {
            rows.notices().skipped_lines.add(record.line);
            continue;
        } else if let Some(mut job) = total.take() {
            push(&mut job, &mut rows)?;
        }
        let found = record.cells.len();
        if found < needed || (found > width && record.iter().skip(width).any(|c| !c.is_empty())) {
            let fix = match layout {
                Layout::Delimited(delimiter) if found > width => {
                    format!("put quotes around values that contain {:?}", delimiter as char)
                }
                _ => "complete the row or remove it".into(),
            };
            let message = format!("the header has {width} cells, but this row has {found}; {fix}");
            return Err(TraceError::at(record.line, message));
        }
        let maybe_total = record.get(0).is_some_and(is_total);
        texts.iter().flatten().for_each(|column| guard::remove(&mut record, *column));
        match maybe_total {
            true => total = Some(record.clone()),
            false => push(&mut record, &mut rows)?,
        }
    }
    if let Some(total) = total {
        rows.notices().skipped_lines.add(total.line);
    }
    Ok(rows.finish(format))
}
