//! Nextflow's trace file, readable or raw.

use super::{TableTool, has_any};
use crate::TraceError;
use crate::columns::headers::{Match, fold};
use crate::columns::slot::{Kind, Unit};
use crate::columns::{Columns, Field};
use crate::input::record::{Record, is_blank};
use crate::jobs::repeats::Identity;
use crate::jobs::{Failure, Rows};

pub(super) fn recognises(headers: &[String]) -> bool {
    let own =
        ["task_id", "hash", "native_id", "realtime", "%cpu", "peak_rss", "peak_vmem", "rchar"];
    let count = own.iter().filter(|name| has_any(headers, &[name])).count();
    count >= 2 && has_any(headers, &["submit", "start"])
        || has_any(headers, &["task_id"])
            && has_any(headers, &["submit", "start"])
            && has_any(headers, &["complete"])
}

pub(super) struct Nextflow {
    status: Option<usize>,
    /// The column of exit codes, which shows whether a failed task ran out of memory.
    exit: Option<usize>,
    hash: Option<usize>,
    /// The column `name`, if it is used as the class. It holds the process's name, and then a tag in brackets.
    name: Option<usize>,
    /// The column `name`, whether or not it is the class. A resumed run lists a task again with the same hash and
    /// times, and the name tells that apart from two tasks whose short hashes collide.
    full_name: Option<usize>,
}

impl Nextflow {
    pub(super) fn new(columns: &mut Columns) -> Self {
        let [id, complete, realtime, duration, time, class] = [
            &["task_id"][..],
            &["complete"],
            &["realtime"],
            &["duration"],
            &["time"],
            &["process", "name"],
        ]
        .map(|names| columns.find(names));
        // Nextflow's `duration` counts from the submission, and `realtime` from the start.
        let is_queued = columns.arrives_on_submission();
        for (field, column) in [
            (Field::Id, id),
            (Field::Departure, complete),
            (Field::Duration, realtime),
            (
                Field::Turnaround,
                duration.filter(|_| is_queued && complete.is_none() && realtime.is_some()),
            ),
            (Field::Expected, time),
            (Field::Class, class),
        ] {
            columns.choose(field as usize, column, "");
        }
        let used = columns.find(&["peak_rss", "rss"]);
        for slot in &mut columns.slots {
            match (slot.kind, used) {
                // A raw trace has milliseconds, and a readable one gives its units.
                (Kind::Time, _) if !slot.unit_given => {
                    slot.unit = slot.unit_named("ms").unwrap_or_default()
                }
                (_, Some(used)) if slot.name == "memory" && slot.mapped.is_none() => {
                    slot.offer(used, Match::Measured, Unit::default())
                }
                _ => {}
            }
        }
        let busy = columns.headers.iter().position(|it| it.contains('%') && fold(it) == "cpu");
        columns.choose(Field::UsedCpu as usize, busy, "%");
        columns.choose(Field::UsedMemory as usize, used, "1");
        let full_name = columns.find(&["name"]);
        let name = full_name.filter(|name| columns.of(Field::Class) == Some(*name));
        Self {
            hash: columns.find(&["hash", "task_id"]),
            status: columns.find(&["status"]),
            exit: columns.find(&["exit"]),
            name,
            full_name,
        }
    }
}

impl TableTool for Nextflow {
    fn name(&self) -> &'static str {
        "Nextflow's trace"
    }

    fn advice(&self) -> &'static str {
        "Set Nextflow's trace.fields to task_id,process,status,start,complete,cpus,memory"
    }

    fn push(&mut self, record: &mut Record, rows: &mut Rows) -> Result<(), TraceError> {
        let has = |field| {
            rows.columns
                .of(field)
                .and_then(|column| record.get(column))
                .is_some_and(|cell| !is_blank(cell))
        };
        // An abandoned task has no end. If it has a start, it ran until the workflow was aborted. A submission time
        // alone does not show that it ever ran.
        let status = self.status.and_then(|column| record.get(column));
        if status.is_some_and(|status| status != "RUNNING")
            && rows.columns.arrives_on_submission()
            && !has(Field::Departure)
            && !has(Field::Duration)
        {
            rows.notices().never_ran.add(record.line);
            return Ok(());
        }
        let exit = self.exit.and_then(|column| record.get(column));
        let failure = status.and_then(|status| Failure::of_nextflow(status, exit));
        let cells = [self.hash, rows.columns.of(Field::Arrival), self.full_name];
        let [hash, start, name] = cells.map(|column| record.get(column?));
        let identity =
            hash.filter(|hash| !is_blank(hash)).map(|hash| Identity::likely((hash, start, name)));
        if let Some(name) = self.name.and_then(|column| record.cells.get_mut(column)?.as_mut()) {
            name.end = record.text[name.clone()].find(" (").map_or(name.end, |at| name.start + at);
        }
        rows.push_run(record, 1, identity)?;
        failure.into_iter().for_each(|failure| rows.note_failure(failure));
        Ok(())
    }
}
