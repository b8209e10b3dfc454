//! JSON Lines: one object for each job. Nested keys become columns such as `resources.cpu`.

use std::borrow::Cow;
use std::fmt;

use fleetfit_core::Quoted;
use foldhash::HashMap;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::columns::Columns;
use crate::lines::Lines;
use crate::record::{Record, is_comment};
use crate::rows::Rows;
use crate::{Trace, TraceError};

/// Objects below this depth are one opaque value.
const DEPTH: usize = 8;

/// Reads from the current line on.
pub(crate) fn read(mut lines: Lines, mut rows: Rows) -> Result<Trace, TraceError> {
    let mut flat = Flattener::default();
    let first = lines.number();
    loop {
        let text = lines.text().trim();
        if is_comment(text) {
            rows.notices().skipped_lines.add(lines.number());
        } else {
            flat.record.start(lines.number());
            flat.object(text, &mut rows.columns, 0)?;
            rows.push(&flat.record)?;
        }
        if !lines.next_filled()? {
            break;
        }
    }
    // Any row may bring a new key, so only now is it known which never came.
    rows.columns.check().map_err(|message| TraceError::at(first, message))?;
    Ok(rows.finish())
}

#[derive(Default)]
struct Flattener {
    record: Record,
    path: String,
    columns_by_path: HashMap<String, usize>,
}

impl Flattener {
    fn object(
        &mut self,
        json: &str,
        columns: &mut Columns,
        depth: usize,
    ) -> Result<(), TraceError> {
        let mut parser = serde_json::Deserializer::from_str(json);
        let parent = self.path.len();
        let outcome = parser.deserialize_map(Entries(|key: &str, value: &str| {
            self.path.truncate(parent);
            self.path.push_str(key);
            if value.starts_with('{') && depth < DEPTH {
                self.path.push('.');
                self.object(value, columns, depth + 1)
            } else {
                self.leaf(value, columns)
            }
        }));
        self.path.truncate(parent);
        let outcome = outcome.and_then(|outcome| parser.end().map(|()| outcome));
        outcome.map_err(|error| malformed(self.record.line, json, &error))?
    }

    fn leaf(&mut self, json: &str, columns: &mut Columns) -> Result<(), TraceError> {
        let line = self.record.line;
        let column = match self.columns_by_path.get(&self.path) {
            Some(&column) => column,
            None => {
                let column = columns.add(&self.path, line)?;
                columns.check_unambiguous().map_err(|message| TraceError::at(line, message))?;
                self.columns_by_path.insert(self.path.clone(), column);
                column
            }
        };
        if self.record.get(column).is_some() {
            let cause = "is a second value for this key; keep one";
            return Err(TraceError::value(line, &self.path, json, cause));
        }
        // Numbers stay text, because a float would lose microseconds.
        let value = match json {
            "null" => Cow::Borrowed(""),
            _ => unquote(json).map_err(|error| malformed(line, json, &error))?,
        };
        self.record.set(column, value);
        Ok(())
    }
}

fn unquote(json: &str) -> serde_json::Result<Cow<'_, str>> {
    match json.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')) {
        Some(inside) if inside.contains('\\') => serde_json::from_str(json).map(Cow::Owned),
        inside => Ok(Cow::Borrowed(inside.unwrap_or(json))),
    }
}

fn malformed(line: u64, json: &str, error: &serde_json::Error) -> TraceError {
    let (fault, fix) = if json.starts_with('[') {
        ("is a JSON array".into(), ", as jq -c '.[]' does")
    } else if error.is_eof() {
        ("ends before its object does".into(), ", as jq -c does")
    } else {
        (format!("is not a JSON object, at character {}", error.column().max(1)), "")
    };
    TraceError::at(line, format!("{} {fault}; write one object on each line{fix}", Quoted(json)))
}

/// Hands each key and its raw value to a function, and keeps that function's first error.
struct Entries<F>(F);

impl<'de, F: FnMut(&str, &str) -> Result<(), TraceError>> Visitor<'de> for Entries<F> {
    type Value = Result<(), TraceError>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut outcome = Ok(());
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            let key = unquote(key.get()).map_err(serde::de::Error::custom)?;
            outcome = outcome.and_then(|()| self.0(&key, value.get()));
        }
        Ok(outcome)
    }
}
