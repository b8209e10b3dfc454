//! When a row's job ran.

use std::time::Duration;

use fleetfit_core::{Quoted, Timestamp};

use crate::TraceError;
use crate::columns::Field;
use crate::jobs::row::Row;
use crate::values::number::Numbers;
use crate::values::time::Times;

#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) arrival: Timestamp,
    pub(crate) departure: Option<Timestamp>,
    /// How long a job with no departure has run so far, if the row says.
    pub(crate) elapsed: Option<Duration>,
}

/// Reads when a row's job ran. `None` for a job that never started.
///
/// An end before the start is normally an error. With `is_trusted`, it is put down to clock skew, and the
/// job has zero length.
pub(crate) fn read(
    row: &Row,
    times: &mut Times,
    numbers: &mut Numbers,
    is_trusted: bool,
) -> Result<Option<Span>, TraceError> {
    let mut instant = |field| row.parse(field, |text, unit| times.instant(text, unit, numbers));
    let Some(arrival) = instant(Field::Arrival)?.flatten() else { return Ok(None) };
    let end = instant(Field::Departure)?.flatten();
    let mut length = |field| row.parse(field, |text, unit| times.duration(text, unit, numbers));
    let (field, departure) =
        match [Field::Departure, Field::Turnaround].map(|it| row.cell(it).is_some()) {
            [true, _] => (Field::Departure, end),
            [_, true] => (Field::Turnaround, length(Field::Turnaround)?.map(|span| arrival + span)),
            _ => (Field::Duration, length(Field::Duration)?.map(|span| arrival + span)),
        };
    // Time in a queue uses no VM, so a job that arrives on submission starts its duration before its end.
    let has_queue = field != Field::Duration && row.columns.arrives_on_submission();
    let running = has_queue.then(|| length(Field::Duration).ok().flatten()).flatten();
    if departure.is_none() && running.is_some_and(|span| span.is_zero()) {
        return Ok(None);
    }
    let start = departure.zip(running).map_or(arrival, |(end, span)| end.before(span).max(arrival));
    let (arrival, departure) = match departure {
        Some(end) if end >= arrival => (start, Some(end)),
        Some(end) if !times.means_never(end, arrival) => {
            let (shown, fix) = (
                row.cell(Field::Arrival),
                "correct it, or leave it empty if the job is unfinished",
            );
            let cause =
                format!("is before the arrival {}; {fix}", Quoted(shown.unwrap_or_default()));
            is_trusted.then_some((arrival, Some(arrival))).ok_or_else(|| row.error(field, cause))?
        }
        _ => (arrival, None),
    };
    let elapsed =
        || row.parse(Field::Duration, |text, unit| times.duration(text, unit, numbers)).ok()?;
    let elapsed = departure.is_none().then(elapsed).flatten();
    Ok(Some(Span { arrival, departure, elapsed }))
}
