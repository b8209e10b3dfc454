//! The search for a table's header: the first line that names the columns a job needs.

use crate::columns::Columns;
use crate::input::cells::{Layout, is_rule};
use crate::input::lines::Lines;
use crate::input::record::{Record, is_comment};
use crate::tools::{self, TableTool};
use crate::{Dialect, Format, TraceError};

pub(crate) struct Header {
    pub(crate) layout: Layout,
    /// The names of the columns. If `--header` gave them, their line number is 0 and the current line is the first row.
    pub(crate) names: Record,
    pub(crate) columns: Columns,
    pub(crate) tool: Option<Box<dyn TableTool>>,
}

pub(crate) struct Search<'a> {
    dialect: &'a Dialect,
    /// The error for the line that looks most like a header so far. Lines are ranked by their number of recognised
    /// columns, and then by their number of cells.
    nearest: Option<((usize, usize), TraceError)>,
    /// The previous line and its number. It is the header if the current line underlines it with dashes.
    previous: (u64, String),
    pub(crate) saw_text: bool,
}

impl<'a> Search<'a> {
    pub(crate) fn new(dialect: &'a Dialect) -> Self {
        Self { dialect, nearest: None, previous: Default::default(), saw_text: false }
    }

    pub(crate) fn try_line(
        &mut self,
        lines: &Lines,
        blank: &Columns,
    ) -> Result<Option<Header>, TraceError> {
        let (number, text) = (lines.number(), lines.text());
        if !self.dialect.header.is_empty() {
            return self.try_first_row(number, text, blank);
        }
        let previous = std::mem::replace(&mut self.previous, (number, text.into()));
        let candidates = match is_rule(text) {
            true => vec![(Layout::under(text), previous.0, previous.1.as_str())],
            false => self.layouts().map(|layout| (layout, number, text)).collect(),
        };
        for (layout, line, text) in candidates {
            let mut names = Record { line, ..Record::default() };
            if layout.split_line(text, &mut names) {
                let header = self.header(layout, names, blank)?;
                let Err(message) = header.check() else { return Ok(Some(header)) };
                let score = (header.columns.known(), header.names.cells.len());
                let numbers = header.names.iter().filter(|cell| is_value(cell)).count();
                self.note(score, line, match score {
                    (0, width) if numbers >= 2 => format!(
                        "the file seems to have no header; name its {width} columns in order, as in \
                         --header id,start,end,cpu, with any name for those to ignore"
                    ),
                    _ => message,
                });
            }
        }
        Ok(None)
    }

    /// Looks for the first row of a file that `--header` describes: a line with a cell for each name, and
    /// a number or a date among them.
    fn try_first_row(
        &mut self,
        number: u64,
        text: &str,
        blank: &Columns,
    ) -> Result<Option<Header>, TraceError> {
        let (given, mut names) = (&self.dialect.header, Record::default());
        given.iter().enumerate().for_each(|(at, name)| names.set(at, name.trim()));
        for layout in self.layouts().chain([Layout::Spaces]) {
            let mut row = Record::default();
            if !layout.split_line(text, &mut row) || is_comment(text) || !row.iter().any(is_value) {
                continue;
            }
            let (width, wanted) = (row.cells.len(), given.len());
            if width >= wanted && row.iter().skip(wanted).all(str::is_empty) {
                let header = self.header(layout, names, blank)?;
                header
                    .check()
                    .map_err(|message| TraceError::new(format!("--header: {message}")))?;
                return Ok(Some(header));
            }
            let numbers = row.iter().filter(|cell| is_value(cell)).count();
            self.note(
                (numbers, width),
                number,
                format!("--header has {wanted} names, but this row has {width} cells; name each"),
            );
        }
        // A line with three or more numbers is surely a row. Skipping it would lose a job, so fail instead.
        self.nearest
            .take_if(|((numbers, _), _)| *numbers >= 3)
            .map_or(Ok(None), |(_, error)| Err(error))
    }

    fn layouts(&self) -> impl Iterator<Item = Layout> + use<> {
        let delimiters: &[u8] = match self.dialect.format {
            Some(Format::Tsv) => b"\t",
            Some(Format::Csv) => b",;|",
            _ => b",\t;|",
        };
        delimiters.iter().copied().map(Layout::Delimited)
    }

    fn header(&self, layout: Layout, names: Record, blank: &Columns) -> Result<Header, TraceError> {
        let mut columns = blank.clone();
        names.iter().try_for_each(|name| columns.add(name, names.line).map(drop))?;
        let tool = tools::of_table(self.dialect.format, &mut columns);
        Ok(Header { layout, names, columns, tool })
    }

    fn note(&mut self, score: (usize, usize), line: u64, message: String) {
        if self.nearest.as_ref().is_none_or(|(best, _)| score > *best) {
            self.nearest = Some((score, TraceError::at(line, message)));
        }
    }

    pub(crate) fn failure(self) -> TraceError {
        match self.nearest {
            Some(((known, _), error)) if self.saw_text || known > 0 => error,
            _ => TraceError::new("the file has no header and no jobs"),
        }
    }
}

impl Header {
    fn check(&self) -> Result<(), String> {
        self.columns.check().map_err(|message| match &self.tool {
            Some(tool) => format!("{message}. {}", tool.advice()),
            None => message,
        })
    }
}

fn is_value(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit())
}
