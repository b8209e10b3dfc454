//! Turns the jobs in a tool's JSON export into rows.

use std::borrow::Cow;
use std::collections::BTreeMap;

use fleetfit_core::{Name, Quantity, Quoted};
use foldhash::HashMap;
use serde_json::Value;

use crate::columns::Field;
use crate::input::json_object::Outline;
use crate::input::record::Record;
use crate::jobs::repeats::{Identity, hash};
use crate::jobs::{Failure, Rows};
use crate::{Format, TraceError};

pub(crate) struct JsonTool {
    pub(super) format: Format,
    pub(super) name: &'static str,
    /// Where the export has each of [`FIELDS`], in words for the user.
    pub(super) sources: [&'static str; 5],
    /// Where the export has a job's size, in words for the user. `None` if its jobs have no sizes.
    pub(super) sizes: Option<&'static str>,
    /// Where the export has a job's CPU time and peak memory, in words for the user. `None` if it has neither.
    pub(super) measures: Option<[&'static str; 2]>,
    pub(super) time_unit: &'static str,
    pub(crate) recognises: fn(&Outline) -> bool,
    /// Extracts a job's runs. There are none for an entry that only stands for other jobs, or that takes no machine.
    pub(super) runs: fn(&Value) -> Result<Vec<Run>, String>,
}

const FIELDS: [Field; 5] =
    [Field::Id, Field::Arrival, Field::Departure, Field::Class, Field::Labels];

/// One run of a job on a machine. A job that was retried has several.
#[derive(Clone, Default)]
pub(super) struct Run {
    pub(super) id: String,
    /// When the run started, as the tool wrote it. Empty if it never started.
    pub(super) start: String,
    /// When the run ended, as the tool wrote it. Empty if it is still running.
    pub(super) end: String,
    pub(super) class: String,
    pub(super) labels: Vec<String>,
    pub(super) amounts: Amounts,
    /// How many machines share `amounts`. Zero counts as one.
    pub(super) machines: u64,
    /// Runs with the same identity are one run that was listed twice. `None` uses the id and the start.
    pub(super) identity: Option<Identity>,
    /// Set by a tool that copies a run into a later attempt under a new id. It holds a hash of what the copies have in
    /// common, and the attempt that this copy belongs to.
    pub(super) copied: Option<(u64, String)>,
    /// How long the job has run, in seconds. `cpu_time` is how long it has kept CPUs busy, also in seconds.
    pub(super) elapsed: Option<f64>,
    pub(super) cpu_time: Option<f64>,
    /// The run's peak memory, in bytes.
    pub(super) peak_memory: Option<u64>,
    pub(super) failure: Option<Failure>,
}

/// The amount of each resource, in thousandths.
#[derive(Clone, Default)]
pub(super) struct Amounts(pub(super) BTreeMap<Name, u64>);

pub(crate) struct Export {
    tool: &'static JsonTool,
    fields: [usize; 5],
    resources: Vec<(Name, usize)>,
    elapsed: usize,
    /// The columns of the CPU time and the peak memory.
    measures: Option<[usize; 2]>,
    /// How many runs have been seen with each pair of `Run::copied` values. `identities` caches the
    /// identity that each such run was given.
    alike: HashMap<u64, u32>,
    identities: HashMap<u64, Identity>,
}

impl Export {
    pub(crate) fn new(tool: &'static JsonTool, rows: &mut Rows) -> Self {
        rows.is_export = true;
        let (slots, columns) = (rows.columns.resource_slots(), &mut rows.columns);
        let mut derive = |slot, source, unit| {
            let column = columns.add_derived(source);
            columns.choose(slot, Some(column), unit);
            column
        };
        let fields =
            std::array::from_fn(|at| derive(FIELDS[at] as usize, tool.sources[at], tool.time_unit));
        let elapsed = derive(Field::Duration as usize, "its elapsed time", "s");
        let measures = tool.measures.map(|[cpu, memory]| {
            [
                derive(Field::CpuTime as usize, cpu, "s"),
                derive(Field::UsedMemory as usize, memory, "1"),
            ]
        });
        let resources = slots
            .into_iter()
            .filter_map(|(slot, name)| Some((name, derive(slot, tool.sizes?, "1"))))
            .collect();
        let (alike, identities) = Default::default();
        Self { tool, fields, resources, elapsed, measures, alike, identities }
    }

    pub(crate) fn name(&self) -> &'static str {
        self.tool.name
    }

    pub(crate) fn has(&self, job: &Outline) -> bool {
        (self.tool.recognises)(job)
    }

    /// Works out a run's identity, so that copies of it count only once. Two runs with different ids in one attempt are
    /// never the same run, even if they look alike. So look-alikes are numbered within each attempt, and the second in
    /// one attempt matches the second in any other.
    fn identity(&mut self, run: &Run) -> Option<Identity> {
        let own = (&run.id, &run.start);
        let identity = match &run.copied {
            None => run.identity.unwrap_or_else(|| Identity::likely(own)),
            Some((shared, attempt)) => *self.identities.entry(hash(own)).or_insert_with(|| {
                let count = self.alike.entry(hash((shared, attempt))).or_default();
                *count += 1;
                Identity::certain((shared, *count))
            }),
        };
        Some(identity).filter(|_| !run.id.is_empty())
    }

    pub(crate) fn push(
        &mut self,
        json: &str,
        record: &mut Record,
        rows: &mut Rows,
    ) -> Result<(), TraceError> {
        let line = record.line;
        let job = serde_json::from_str(json)
            .map_err(|error| crate::input::json_object::malformed(line, json, &error))?;
        let runs = (self.tool.runs)(&job).map_err(|problem| TraceError::at(line, problem))?;
        if runs.is_empty() {
            rows.notices().not_jobs.add(line);
        }
        let own_text = record.text.len();
        for run in runs {
            record.text.truncate(own_text);
            let cells =
                [short(&run.id), &run.start, &run.end, short(&run.class), &run.labels.join(",")];
            self.fields.into_iter().zip(cells).for_each(|(column, cell)| record.set(column, cell));
            for (name, column) in &self.resources {
                match run.amounts.0.get(name) {
                    Some(millis) => record.set(*column, format_args!("{millis}m")),
                    None => record.unset(*column),
                }
            }
            let measured = self
                .measures
                .into_iter()
                .flatten()
                .zip([run.cpu_time, run.peak_memory.map(|it| it as f64)]);
            for (column, number) in measured.chain([(self.elapsed, run.elapsed)]) {
                match number {
                    Some(number) => record.set(column, format_args!("{number:.6}")),
                    None => record.unset(column),
                }
            }
            rows.push_run(record, run.machines.max(1), self.identity(&run))?;
            run.failure.into_iter().for_each(|failure| rows.note_failure(failure));
        }
        Ok(())
    }
}

impl Amounts {
    /// Adds an amount of a resource. `value` is a quantity, or a bare number to which `unit` is appended.
    pub(super) fn add(&mut self, name: &str, value: &Value, unit: &str) -> Result<(), String> {
        if !value.is_null() {
            let amount: Quantity = format!("{}{unit}", text(value)).parse().map_err(|cause| {
                format!("{} is {}, which {cause}", Quoted(name), Quoted(&text(value)))
            })?;
            let total = self.0.entry(name.into()).or_default();
            *total = total.saturating_add(amount.millis());
        }
        Ok(())
    }

    pub(super) fn merge(&mut self, other: Self, join: fn(u64, u64) -> u64) {
        for (name, millis) in other.0 {
            let own = self.0.entry(name).or_default();
            *own = join(*own, millis);
        }
    }
}

/// The text of a JSON string or number. Empty for any other value.
pub(super) fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::Number(number) => number.to_string().into(),
        _ => "".into(),
    }
}

/// The text of the first of these keys that has a value.
pub(super) fn first(object: &Value, keys: &[&str]) -> String {
    let mut texts = keys.iter().map(|key| text(&object[key]));
    texts.find(|text| !text.is_empty()).unwrap_or_default().into()
}

pub(super) fn items(list: &Value) -> std::slice::Iter<'_, Value> {
    list.as_array().map_or(&[][..], Vec::as_slice).iter()
}

pub(super) fn texts(list: &Value) -> Vec<String> {
    items(list).map(|item| text(item).into()).collect()
}

/// Truncates text to the longest allowed id. That is better than an error, because the user cannot
/// shorten what a tool wrote.
pub(super) fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(fleetfit_core::limits::ID_BYTES)]
}
