//! Tells which column became which field, and in what unit.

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
            // The name of the source tells.
            Kind::Amount if slot.fit == Some(Match::Tool) && !numbers.is_binary => String::new(),
            Kind::Time => {
                times.unit_name(slot.unit.time, is(Field::Arrival) || is(Field::Departure)).into()
            }
            Kind::Amount => slot.unit.suffix.describe(&slot.name, numbers.is_binary),
        };
        let remark = match slot.share() {
            Some((column, _)) => format!("times the share in {}", Quoted(&columns.headers[column])),
            None if slot.fit == Some(Match::Measured) => {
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
        let field = if is(Field::Turnaround) { "departure".into() } else { slot.name.clone() };
        let column = slot.column.filter(|_| columns.is_used(slot) && !is_spare)?;
        Some(Source { field, column: columns.headers[column].clone(), unit, remark })
    };
    columns.slots.iter().enumerate().filter_map(source).collect()
}
