//! Reports which column became which field, and in what unit.

use fleetfit_core::Quoted;

use crate::Source;
use crate::columns::headers::Match;
use crate::columns::slot::{Kind, Slot};
use crate::columns::{Columns, Field};
use crate::values::number::Numbers;
use crate::values::time::Times;

pub(crate) fn of(columns: &Columns, times: &Times, numbers: &Numbers) -> Vec<Source> {
    let has_end =
        [Field::Departure, Field::Turnaround].iter().any(|field| columns.of(*field).is_some());
    let is_queued = columns.arrives_on_submission();
    let source = |(at, slot): (usize, &Slot)| {
        let is = |field| at == field as usize;
        let unit = match slot.kind {
            Kind::Text => String::new(),
            // A tool's reader states the unit in the column's name.
            Kind::Amount if slot.fit == Some(Match::Tool) && !numbers.is_binary => String::new(),
            Kind::Time => {
                times.unit_name(slot.unit.time, is(Field::Arrival) || is(Field::Departure)).into()
            }
            Kind::Amount => columns
                .suffix_of(at)
                .describe(slot.name.trim_start_matches("used_"), numbers.is_binary),
        };
        let remark = match slot.share() {
            Some((column, _)) => format!("times the share in {}", Quoted(&columns.headers[column])),
            None if is(Field::CpuTime) => "over the time that the job ran".into(),
            None if slot.fit == Some(Match::Measured) && !is(Field::UsedCpu) => {
                "a measurement, as nothing gives the request".into()
            }
            None if is(Field::Arrival)
                && is_queued
                && has_end
                && columns.of(Field::Duration).is_some() =>
            {
                "a submission; a job starts its duration before its end".into()
            }
            None if is(Field::Arrival) && is_queued => {
                "a submission, as nothing gives the start".into()
            }
            None if is(Field::Turnaround) => "added to the submission".into(),
            None => String::new(),
        };
        let is_spare = is(Field::Duration) && has_end && !is_queued;
        let field = match () {
            () if is(Field::Turnaround) => "departure".into(),
            () if is(Field::CpuTime) => "used_cpu".into(),
            () => slot.name.clone(),
        };
        let column = slot.column.filter(|_| columns.is_used(slot) && !is_spare)?;
        Some(Source { field, column: columns.headers[column].clone(), unit, remark })
    };
    columns.slots.iter().enumerate().filter_map(source).collect()
}
