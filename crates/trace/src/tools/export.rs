//! Makes rows of the jobs of a tool that writes JSON.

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
    /// Where it has each of [`FIELDS`], for the user.
    pub(super) sources: [&'static str; 5],
    /// Likewise. `None` if its jobs have no sizes.
    pub(super) sizes: Option<&'static str>,
    /// Where it has a job's CPU time and peak memory, if it measures them.
    pub(super) measures: Option<[&'static str; 2]>,
    pub(super) time_unit: &'static str,
    pub(crate) recognises: fn(&Outline) -> bool,
    /// There are none for an entry that stands for others, or takes no machine.
    pub(super) runs: fn(&Value) -> Result<Vec<Run>, String>,
}

const FIELDS: [Field; 5] =
    [Field::Id, Field::Arrival, Field::Departure, Field::Class, Field::Labels];

/// One stay of a job on a machine.
#[derive(Clone, Default)]
pub(super) struct Run {
    pub(super) id: String,
    /// Empty if it never started.
    pub(super) start: String,
    /// Empty if it still runs.
    pub(super) end: String,
    pub(super) class: String,
    pub(super) labels: Vec<String>,
    pub(super) amounts: Amounts,
    /// The machines that share those amounts, if there are several.
    pub(super) machines: u64,
    /// Runs with the same one are one run, listed twice. It is the id and the start unless it is set.
    pub(super) identity: Option<Identity>,
    /// For a tool that copies a run to a later attempt, under a new id: what the copies share, and the attempt.
    pub(super) copied: Option<(u64, String)>,
    /// In seconds: how long it has run, and how long it has kept CPUs busy.
    pub(super) elapsed: Option<f64>,
    pub(super) cpu_time: Option<f64>,
    /// In bytes.
    pub(super) peak_memory: Option<u64>,
    pub(super) failure: Option<Failure>,
}

/// In thousandths.
#[derive(Clone, Default)]
pub(super) struct Amounts(pub(super) BTreeMap<Name, u64>);

pub(crate) struct Export {
    tool: &'static JsonTool,
    fields: [usize; 5],
    resources: Vec<(Name, usize)>,
    elapsed: usize,
    /// The columns of the CPU time and the peak memory.
    measures: Option<[usize; 2]>,
    /// How many runs of each attempt share what their copies would, and the identity that each such run got.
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

    /// Within one attempt, runs with their own ids are never the same. The second of those that are alike there
    /// is the same as the second in any other attempt.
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
    /// `value` is a quantity, or a number of `unit`.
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

/// A string or a number. It is empty for anything else.
pub(super) fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::Number(number) => number.to_string().into(),
        _ => "".into(),
    }
}

/// The first of these keys that has a value.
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

/// The user cannot shorten what a tool wrote.
pub(super) fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(fleetfit_core::limits::ID_BYTES)]
}
