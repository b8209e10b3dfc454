//! Decides which JSON objects are jobs, and turns those into rows.

use fleetfit_core::Quoted;
use foldhash::HashMap;

use crate::columns::Role;
use crate::columns::headers::fold;
use crate::error::list;
use crate::input::json_object::{Outline, flatten, malformed};
use crate::input::limits::COLUMNS;
use crate::input::record::Record;
use crate::jobs::Rows;
use crate::tools::{self, Export};
use crate::{Dialect, Tally, Trace, TraceError};

/// An object that has a list with one of these names is a container of jobs, even if it has times of its own.
const LISTS: [&str; 8] = ["jobs", "items", "tasks", "runs", "results", "records", "rows", "data"];

/// Where an object is in the document.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    /// The object's key, or the key of the list that it is in. Empty at the top level.
    pub(super) key: &'a str,
    /// Whether the object is in a list or at the top level, and so could be a job.
    pub(super) is_listed: bool,
}

pub(super) struct Jobs<'a> {
    pub(super) rows: Rows,
    dialect: &'a Dialect,
    found: Found,
    record: Record,
    columns_by_path: HashMap<String, usize>,
    roles: HashMap<String, Option<Role>>,
    /// The objects with no time that came before the first job, and the key of their list. If that turns out to be the
    /// list of jobs, they count as jobs that never started.
    timeless: (String, Tally),
    /// The object with no time that looks most like a job: its score, its line and its JSON. If no job is found, the
    /// error says what this object lacks.
    nearest: Option<(usize, u64, String)>,
}

enum Found {
    Nothing,
    /// A plain list of jobs, with the list's key.
    List(String),
    Export(Export),
}

impl<'a> Jobs<'a> {
    pub(super) fn new(rows: Rows, dialect: &'a Dialect) -> Self {
        let (record, columns_by_path, roles, timeless) = Default::default();
        Self {
            rows,
            dialect,
            found: Found::Nothing,
            record,
            columns_by_path,
            roles,
            timeless,
            nearest: None,
        }
    }

    pub(super) fn must_be_a_job(&self, place: Place) -> bool {
        let is_named = || self.dialect.lists.iter().any(|list| list == place.key);
        place.is_listed && matches!(&self.found, Found::List(key) if key == place.key || is_named())
    }

    /// Reads the object if it is a job, and returns whether it was.
    pub(super) fn offer(
        &mut self,
        json: &str,
        place: Place,
        line: u64,
    ) -> Result<bool, TraceError> {
        if !self.must_be_a_job(place) && !self.is_job(json, place, line)? {
            return Ok(false);
        }
        self.fill_record(json, line)?;
        match &mut self.found {
            Found::Export(export) => export.push(json, &mut self.record, &mut self.rows)?,
            _ => self.rows.push(&self.record)?,
        }
        Ok(true)
    }

    fn is_job(&mut self, json: &str, place: Place, line: u64) -> Result<bool, TraceError> {
        let (outline, Dialect { format, lists, .. }) =
            (Outline::of(json).map_err(|error| malformed(line, json, &error))?, self.dialect);
        let is_named = place.is_listed && lists.iter().any(|list| list == place.key);
        match &self.found {
            _ if !lists.is_empty() && !is_named => return Ok(false),
            Found::Export(export) if format.is_none() => return Ok(export.has(&outline)),
            _ => {}
        }
        let tool = tools::of_json(*format, &outline);
        let is_recognised = tool.is_some_and(|tool| (tool.recognises)(&outline));
        if !(is_recognised
            || is_named
            || place.is_listed && self.looks_like_a_job(json, &outline, place, line)?)
        {
            return Ok(false);
        }
        match (&self.found, tool) {
            (Found::Nothing, Some(tool)) => {
                self.found = Found::Export(Export::new(tool, &mut self.rows))
            }
            (Found::Nothing, None) => {
                let (key, tally) = std::mem::take(&mut self.timeless);
                self.rows.notices().never_ran.merge(if key == place.key {
                    tally
                } else {
                    Tally::default()
                });
                self.found = Found::List(place.key.into());
            }
            (Found::List(key), _) => {
                let (one, other) = (Quoted(key), Quoted(place.key));
                let both = format!("both {one} and {other} could be the list of jobs");
                return Err(TraceError::at(line, both + "; name one or each with --list"));
            }
            (Found::Export(_), _) => {}
        }
        Ok(true)
    }

    fn looks_like_a_job(
        &mut self,
        json: &str,
        outline: &Outline,
        place: Place,
        line: u64,
    ) -> Result<bool, TraceError> {
        let mut roles = Vec::new();
        flatten(json, line, &mut |path, _| {
            roles.extend(self.role_of(path));
            Ok(())
        })?;
        let has_list = outline.lists().any(|key| LISTS.contains(&fold(key).as_str()));
        if roles.contains(&Role::Time) && (roles.contains(&Role::Resource) || !has_list) {
            return Ok(true);
        } else if matches!(self.found, Found::Nothing) && !has_list {
            if self.timeless.0 != place.key {
                self.timeless = (place.key.into(), Tally::default());
            }
            self.timeless.1.add(line);
            let score = 2 * roles.len() + usize::from(!place.key.is_empty());
            if self.nearest.as_ref().is_none_or(|(best, ..)| score > *best) {
                self.nearest = Some((score, line, json.into()));
            }
        }
        Ok(false)
    }

    fn role_of(&mut self, path: &str) -> Option<Role> {
        if let Some(role) = self.roles.get(path) {
            return *role;
        } else if path.len() > 256 {
            return None;
        } else if self.roles.len() == COLUMNS {
            self.roles.clear();
        }
        *self.roles.entry(path.into()).or_insert(self.rows.columns.role_of(path))
    }

    fn fill_record(&mut self, json: &str, line: u64) -> Result<(), TraceError> {
        self.record.start(line);
        flatten(json, line, &mut |path, value| {
            let column = match self.columns_by_path.get(path).copied() {
                Some(column) => column,
                // Skip an export's unrecognised keys, because labels and annotations would create endless columns.
                None if self.rows.is_export && self.role_of(path).is_none() => return Ok(()),
                None => self.add_column(path, line)?,
            };
            if self.record.get(column).is_some() {
                let cause = "is a second value for this key; keep one";
                return Err(TraceError::value(line, path, value, cause));
            }
            self.record.set(column, value);
            Ok(())
        })
    }

    fn add_column(&mut self, path: &str, line: u64) -> Result<usize, TraceError> {
        let columns = &mut self.rows.columns;
        let (had_no_start, column) = (columns.arrives_on_submission(), columns.add(path, line)?);
        self.columns_by_path.insert(path.into(), column);
        if had_no_start && !columns.arrives_on_submission() {
            self.rows.start_over();
        }
        Ok(column)
    }

    /// Checks the columns, and returns the trace. Any row may bring a new key, so missing columns are
    /// known only at the end.
    pub(super) fn finish(mut self, mut line: u64) -> Result<Trace, TraceError> {
        let format = match &self.found {
            Found::Export(export) if self.rows.columns.lacks_sizes() => {
                let labels = list(&self.rows.demand.sizes.labels_without);
                let each = if labels.is_empty() {
                    labels
                } else {
                    format!(
                        ", or one for each runner label as --size LABEL:cpu=8; the labels are {labels}"
                    )
                };
                return Err(TraceError::new(format!(
                    "{} has no sizes; give one as --size cpu=2,memory=4Gi{each}",
                    export.name()
                )));
            }
            Found::Export(export) => export.name().into(),
            Found::List(key) if key.is_empty() => "JSON".into(),
            Found::List(key) => format!("JSON, from the list {}", Quoted(key)),
            Found::Nothing => {
                let lacking = match &self.dialect.lists[..] {
                    [] => "the JSON has no list of jobs".into(),
                    lists => format!("the JSON has no jobs in a list named {}", list(lists)),
                };
                let json;
                (_, line, json) = self.nearest.take().ok_or_else(|| TraceError::new(lacking))?;
                self.fill_record(&json, line).map(|()| String::new())?
            }
        };
        self.rows.columns.check().map_err(|message| TraceError::at(line, message))?;
        Ok(self.rows.finish(&format))
    }
}
