//! What a row's job was measured to use.

use std::time::Duration;

use fleetfit_core::Quantity;

use crate::columns::Field;
use crate::input::record::{is_blank, trim};
use crate::jobs::row::Row;
use crate::values::amount;
use crate::values::number::Numbers;
use crate::values::time::Times;
use crate::{TraceError, Used};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Failure {
    /// The job ran out of memory, so it needed at least its whole request, even if no sample caught its peak.
    OutOfMemory,
    Other,
}

impl Failure {
    /// Classifies a Slurm state, which may be truncated. `None` for a job that succeeded or ran until its time limit.
    pub(crate) fn of_slurm(state: &str) -> Option<Self> {
        let is = |word| state.contains(word);
        match () {
            () if is("OUT_OF_M") => Some(Self::OutOfMemory),
            () => {
                ["FAIL", "CANCEL", "PREEMPT", "REQUEUE"].into_iter().any(is).then_some(Self::Other)
            }
        }
    }

    /// Classifies a Nextflow task by its status and exit code. `None` if it did not fail.
    pub(crate) fn of_nextflow(status: &str, exit: Option<&str>) -> Option<Self> {
        match (status, exit) {
            ("FAILED", Some("137") | None) => Some(Self::OutOfMemory),
            _ => matches!(status, "FAILED" | "ABORTED").then_some(Self::Other),
        }
    }
}

/// Reads the measured use of each of the job's equal `parts`. `ran` is how long the job ran, if that is known.
pub(crate) fn read(
    row: &Row,
    (parts, ran): (u64, Option<Duration>),
    times: &mut Times,
    numbers: &mut Numbers,
) -> Result<Used, TraceError> {
    let mut amount = |field: Field| {
        // Logs write -1 for what they did not measure.
        let text = row.cell(field).map(trim).filter(|text| !is_blank(text) && *text != "-1");
        let parse = |text| amount::parse(text, row.columns.suffix_of(field as usize), numbers);
        text.map(parse).transpose().map_err(|cause| row.error(field, cause))
    };
    let (cpu, memory) = (amount(Field::UsedCpu)?, amount(Field::UsedMemory)?);
    let busy = row.parse(Field::CpuTime, |text, unit| times.duration(text, unit, numbers))?;
    // Slurm gives zero CPU time if the job's steps were not exported, so zero means unknown.
    let busy = busy.filter(|it| !it.is_zero()).zip(ran.filter(|it| !it.is_zero()));
    let mean = busy.map(|(busy, ran)| (1000.0 * busy.div_duration_f64(ran)).ceil() as u64);
    let part = |total: Quantity| Quantity::from_millis(total.millis().div_ceil(parts));
    Ok(Used::new(cpu.or(mean.map(Quantity::from_millis)).map(part), memory.map(part)))
}
