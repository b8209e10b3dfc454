//! A record's cells by field, with errors that name the line, the column and the value.

use std::fmt::Display;

use fleetfit_core::limits;

use crate::columns::{Columns, Field};
use crate::error::Cause;
use crate::input::record::{Record, is_blank, trim};
use crate::{TimeUnit, TraceError};

pub(crate) struct Row<'a> {
    pub(crate) record: &'a Record,
    pub(crate) columns: &'a Columns,
}

impl<'a> Row<'a> {
    #[inline]
    pub(crate) fn cell(&self, field: Field) -> Option<&'a str> {
        self.record.get(self.columns.of(field)?)
    }

    #[inline]
    pub(crate) fn label(&self, field: Field) -> Result<Option<&'a str>, TraceError> {
        match self.cell(field) {
            Some(text) if text.len() > limits::ID_BYTES => {
                let limit = limits::ID_BYTES;
                Err(self.error(field, format_args!("is longer than {limit} bytes; shorten it")))
            }
            cell => Ok(cell),
        }
    }

    /// Parses a yes-or-no cell. A blank cell means no.
    pub(crate) fn flag(&self, field: Field) -> Result<bool, TraceError> {
        let Some(text) = self.cell(field).map(trim).filter(|text| !is_blank(text)) else {
            return Ok(false);
        };
        let is_one_of = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        match (
            is_one_of(["true", "yes", "y", "1", "1.0"]),
            is_one_of(["false", "no", "n", "0", "0.0"]),
        ) {
            (false, false) => {
                Err(self.error(field, "is neither true nor false; write one of those, or 1 or 0"))
            }
            (yes, _) => Ok(yes),
        }
    }

    /// Parses a field's cell with `parse`. `None` if the cell is absent or blank.
    #[inline]
    pub(crate) fn parse<T>(
        &self,
        field: Field,
        parse: impl FnOnce(&str, Option<TimeUnit>) -> Result<T, Cause>,
    ) -> Result<Option<T>, TraceError> {
        let text = self.cell(field).map(trim).filter(|text| !is_blank(text));
        let parsed = text.map(|text| parse(text, self.columns.field(field).unit.time));
        parsed.transpose().map_err(|cause| self.error(field, cause))
    }

    #[cold]
    pub(crate) fn error(&self, field: Field, cause: impl Display) -> TraceError {
        let slot = self.columns.field(field);
        let header = slot.column.map_or(slot.name.as_str(), |column| &self.columns.headers[column]);
        TraceError::value(self.record.line, header, self.cell(field).unwrap_or_default(), cause)
    }
}
