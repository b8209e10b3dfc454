//! Job histories: reading them as people have them, holding them compactly, and writing them.
//!
//! A file passes through the modules in this order. `input` turns its bytes into lines and cells, and `formats` turns
//! those into records. `columns` and `tools` say what each cell means, `values` parses the cell, and `jobs` makes a job
//! of each record. Every format therefore shares one set of rules for values.
//!
//! ```
//! let options = fleetfit_trace::ReadOptions { capacities: vec!["cpu=8".parse()?], ..Default::default() };
//! let trace = fleetfit_trace::read("arrival;departure;cpu\n0;90;2\n".as_bytes(), &options)?;
//! assert_eq!((trace.jobs[0].departure - trace.jobs[0].arrival).as_secs(), 90);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

mod builder;
mod columns;
mod dialect;
mod error;
mod formats;
mod guard;
mod input;
mod jobs;
mod notices;
mod price_list;
mod read;
mod tools;
mod values;
mod writer;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fleetfit_core::{Name, Quantity, Resources, Timestamp};

pub use builder::TraceBuilder;
pub use dialect::{Decimal, Dialect, Format, ReadOptions, SwfArrival, TimeUnit, Unfinished};
pub use error::TraceError;
pub use notices::{Notices, Source, SuspectUnit, Tally};
pub use price_list::read_vm_types;
pub use read::read;
pub use writer::TraceWriter;

/// A history of jobs.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// The jobs in order of arrival, and in file order at equal times. Each job departs after it arrives.
    pub jobs: Vec<TraceJob>,
    /// The distinct sets of resources that jobs ask for. Jobs refer to them by index.
    pub demands: Vec<Resources>,
    /// The distinct names of job classes. Jobs refer to them by index.
    pub classes: Vec<Name>,
    pub notices: Notices,
    ids: String,
    /// Where each id ends in `ids`, in file order. Jobs past the last entry have no id.
    id_ends: Vec<usize>,
    /// What each job used, in file order. Jobs past the last entry were not measured.
    uses: Vec<Used>,
}

/// What a job really used, as far as that was measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Used {
    /// The mean number of CPUs in use over the job's run.
    pub cpu: Option<Quantity>,
    /// The job's peak memory.
    pub memory: Option<Quantity>,
}

impl Used {
    pub fn new(cpu: Option<Quantity>, memory: Option<Quantity>) -> Self {
        Self { cpu, memory }
    }
}

/// A job, active over `[arrival, departure)`.
#[derive(Clone, Copy, Debug)]
pub struct TraceJob {
    pub arrival: Timestamp,
    pub departure: Timestamp,
    /// An index into [`Trace::demands`].
    pub demand: u32,
    /// Whether the job may be asked to move to another VM.
    pub movable: bool,
    // These two fields use `NO_CLASS` and `NO_HINT` for `None`, because `Option`s would add 16 bytes to every job.
    class: u32,
    expected_micros: u64,
    /// The job's position before sorting. It breaks ties, and is the index of the job's id and measured use.
    row: u32,
}

const _: () = assert!(size_of::<TraceJob>() == 40);

const NO_CLASS: u32 = u32::MAX;
const NO_HINT: u64 = u64::MAX;

/// An arrival or a departure, with the job's index in [`Trace::jobs`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Step {
    Arrive(usize),
    Depart(usize),
}

impl Trace {
    /// The id that the file gave the job at `index`. Ids may repeat.
    pub fn id(&self, index: usize) -> Option<&str> {
        let row = self.jobs.get(index)?.row as usize;
        let end = *self.id_ends.get(row)?;
        let start = row.checked_sub(1).map_or(0, |previous| self.id_ends[previous]);
        (start < end).then(|| &self.ids[start..end])
    }

    /// What the job at `index` used.
    pub fn used(&self, index: usize) -> Used {
        let row = self.jobs.get(index).map(|job| job.row as usize);
        row.and_then(|row| self.uses.get(row)).copied().unwrap_or_default()
    }

    /// Whether the use of any job was measured.
    pub fn has_use(&self) -> bool {
        !self.uses.is_empty()
    }

    /// Splits the trace into the jobs before `index`, and the rest. Both parts keep the notices.
    pub fn split_at(mut self, index: usize) -> (Self, Self) {
        let jobs = self.jobs.split_off(index.min(self.jobs.len()));
        let first = std::mem::take(&mut self.jobs);
        (Self { jobs: first, ..self.clone() }, Self { jobs, ..self })
    }

    /// The first arrival and the last departure.
    pub fn extent(&self) -> (Timestamp, Timestamp) {
        let first = self.jobs.first().map(|job| job.arrival).unwrap_or_default();
        (first, self.jobs.iter().map(|job| job.departure).max().unwrap_or(first))
    }

    /// Every arrival and departure in time order. At equal times departures come first, and each
    /// kind is in index order. Memory is proportional to the jobs that are live at once.
    pub fn steps(&self) -> impl Iterator<Item = (Timestamp, Step)> {
        let mut arrivals = self.jobs.iter().enumerate().peekable();
        let mut live = BinaryHeap::<Reverse<(Timestamp, usize)>>::new();
        std::iter::from_fn(move || {
            let due = live.peek().map(|Reverse((departure, _))| *departure);
            match arrivals.next_if(|(_, job)| due.is_none_or(|due| job.arrival < due)) {
                Some((index, job)) => {
                    live.push(Reverse((job.departure, index)));
                    Some((job.arrival, Step::Arrive(index)))
                }
                None => live.pop().map(|Reverse((at, index))| (at, Step::Depart(index))),
            }
        })
    }
}

impl TraceJob {
    /// An index into [`Trace::classes`].
    pub fn class(&self) -> Option<u32> {
        (self.class != NO_CLASS).then_some(self.class)
    }

    pub fn expected_duration(&self) -> Option<Duration> {
        (self.expected_micros != NO_HINT).then(|| Duration::from_micros(self.expected_micros))
    }

    /// Sets the job's duration hint, to a precision of whole microseconds.
    pub fn set_expected_duration(&mut self, expected: Option<Duration>) {
        self.expected_micros = expected.map_or(NO_HINT, |span| values::time::micros(span) as u64);
    }
}
