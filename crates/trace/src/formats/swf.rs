//! The Standard Workload Format of the Parallel Workloads Archive: 18 numbers for each job, with
//! -1 for one that is unknown.

use crate::input::lines::Lines;
use crate::input::record::{Record, is_comment};
use crate::jobs::Rows;
use crate::values::number;
use crate::values::time::Seconds;
use crate::{SwfArrival, Trace, TraceError};

const FIELDS: usize = 18;
const MILLION: i128 = 1_000_000;

/// The columns that a row is turned into.
const HEADERS: [&str; 9] = [
    "job_id",
    "arrival (s)",
    "duration (s)",
    "cpu",
    "memory (KiB)",
    "class",
    "expected (s)",
    "used_cpu",
    "used_memory (KiB)",
];
/// The SWF source of each of `HEADERS`, in words for the user.
const SOURCES: [&str; 9] = [
    "job number",
    "submit time plus wait time",
    "run time",
    "processors",
    "memory for each processor, times those",
    "user",
    "requested time",
    "average CPU time over run time, times the processors",
    "used memory for each processor, times those",
];

/// Whether a line looks like an SWF row. A wrong number of fields is tolerated, so that a broken first
/// row is reported instead of skipped.
pub(crate) fn is_row(line: &str) -> bool {
    let numeric = |field: &&str| number::scale(field, 1, 0).is_some();
    line.split_whitespace().take_while(numeric).count() > FIELDS / 2
}

/// Reads the rest of the file as SWF, starting at the current line.
pub(crate) fn read(
    mut lines: Lines,
    mut rows: Rows,
    arrival: SwfArrival,
) -> Result<Trace, TraceError> {
    for header in HEADERS {
        rows.columns.add(header, lines.number())?;
    }
    rows.columns.check().map_err(TraceError::new)?;
    rows.columns.headers = SOURCES.map(String::from).into();
    if arrival == SwfArrival::Submit {
        rows.columns.headers[1] = "submit time".into();
    }
    let mut record = Record::default();
    loop {
        let text = lines.text().split(';').next().unwrap_or_default().trim();
        if is_comment(text) {
            rows.notices().skipped_lines.add(lines.number());
        } else if !text.is_empty() {
            record.start(lines.number());
            match convert(text, arrival, &mut record)? {
                true => rows.push(&record)?,
                false => rows.notices().never_ran.add(record.line),
            }
        }
        if !lines.next_filled()? {
            return Ok(rows.finish("SWF"));
        }
    }
}

/// Fills `record` from an SWF row. Returns false for a job whose times are unknown.
fn convert(text: &str, arrival: SwfArrival, record: &mut Record) -> Result<bool, TraceError> {
    let line = record.line;
    // Some archives add fields of their own at the end.
    let (mut fields, mut found) = ([""; FIELDS], 0);
    for field in text.split_whitespace().take(FIELDS) {
        fields[found] = field;
        found += 1;
    }
    if found < FIELDS {
        let message = format!(
            "an SWF row has 18 fields, but this has {found}; mend or remove it, or name the columns with --header"
        );
        return Err(TraceError::at(line, message));
    }
    // Reads a field in millionths. Positions count from 1, as in the format's definition.
    let get = |position: usize, name: &str| match number::scale(fields[position - 1], 1, 6) {
        Some(-1_000_000) => Ok(None),
        Some(value) if value >= 0 => Ok(Some(value)),
        _ => {
            let cause = "is out of range or not a number; write zero or more, or -1 for unknown";
            Err(TraceError::value(line, name, fields[position - 1], cause))
        }
    };
    let (Some(submit), Some(run)) = (get(2, "submit time")?, get(4, "run time")?) else {
        return Ok(false);
    };
    let wait = get(3, "wait time")?.filter(|_| arrival == SwfArrival::Start).unwrap_or(0);
    let given = |value: &i64| *value > 0;
    let cpus = get(5, "allocated processors")?.filter(given).or(get(8, "requested processors")?);
    let memory = get(10, "requested memory")?.filter(given).or(get(7, "used memory")?);

    record.set(0, fields[0]);
    record.set(1, Seconds(submit.saturating_add(wait)));
    record.set(2, Seconds(run));
    if let Some(cpus) = cpus {
        // `Seconds` prints any number of millionths as a decimal, so it serves for CPUs too.
        record.set(3, Seconds(cpus));
        let total = |per_cpu: i64| {
            (i128::from(per_cpu) * i128::from(cpus) + MILLION * MILLION - 1) / (MILLION * MILLION)
        };
        match memory {
            Some(per_cpu) => record.set(4, total(per_cpu)),
            None => record.set(4, ""),
        }
        let measured = |position| get(position, "").ok().flatten().filter(given);
        if let Some(busy) = measured(6).filter(|_| run > 0) {
            record.set(7, Seconds((cpus as f64 * (busy as f64 / run as f64)) as i64));
        }
        measured(7).into_iter().for_each(|per_cpu| record.set(8, total(per_cpu)));
    }
    if get(12, "user")?.is_some() {
        record.set(5, format_args!("u{}", fields[11]));
    }
    if let Some(requested) = get(9, "requested time")?.filter(given) {
        record.set(6, Seconds(requested));
    }
    Ok(true)
}
