//! Turns records of any format into jobs, and counts the records that it leaves out.

mod demand;
pub(crate) mod repeats;
mod row;
mod sizes;
mod span;
mod used;

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::{Quantity, Timestamp};

use crate::columns::sources;
use crate::columns::{Columns, Field};
use crate::input::limits::Limits;
use crate::input::record::Record;
use crate::values::number::Numbers;
use crate::values::time::Times;
use crate::{Notices, ReadOptions, Tally, Trace, TraceBuilder, TraceError, Unfinished, Used};
use demand::Demand;
use repeats::{Identity, Repeats};
use row::Row;
use span::Span;
pub(crate) use used::Failure;

/// An unfinished job has run for at least this long, even if it is the newest in its trace.
const LEAST_RUN: Duration = Duration::from_secs(1);

pub(crate) struct Rows {
    pub(crate) columns: Columns,
    pub(crate) numbers: Numbers,
    pub(crate) demand: Demand,
    /// Whether a tool wrote the file. If so, unused columns and clock errors are not reported, because
    /// the user cannot fix them.
    pub(crate) is_export: bool,
    times: Times,
    builder: TraceBuilder,
    limits: Limits,
    count: u64,
    /// The latest time in any row.
    end: Timestamp,
    /// The line number and elapsed time of each job with no departure, by the job's index.
    unfinished: BTreeMap<usize, (u64, Option<Duration>)>,
    /// Jobs that arrive at about time 0. If other jobs have real dates, these turn out never to have started.
    at_zero: Tally,
    repeats: Repeats,
    /// The index of the first job that the last row produced. It is past the end if that row produced none.
    last_row: usize,
}

impl Rows {
    pub(crate) fn new(options: &ReadOptions) -> Result<Self, TraceError> {
        let (mut columns, mut builder) = (Columns::new(options)?, TraceBuilder::new());
        builder.trace.notices.unfinished_action = options.dialect.unfinished;
        Ok(Self {
            numbers: Numbers { mark: options.dialect.decimal, ..Numbers::default() },
            demand: Demand::new(&mut columns, options)?,
            is_export: false,
            times: Times::new(&options.dialect)?,
            builder,
            limits: Limits::new(&options.dialect),
            count: 0,
            end: Timestamp::MIN,
            unfinished: BTreeMap::new(),
            at_zero: Tally::default(),
            repeats: Repeats::default(),
            last_row: 0,
            columns,
        })
    }

    pub(crate) fn notices(&mut self) -> &mut Notices {
        &mut self.builder.trace.notices
    }

    /// Counts rows towards the limit, and fails if it is exceeded.
    fn count(&mut self, rows: u64, line: u64) -> Result<(), TraceError> {
        self.count = self.count.saturating_add(rows);
        self.limits.check_rows(self.count, line)
    }

    pub(crate) fn push(&mut self, record: &Record) -> Result<(), TraceError> {
        self.push_run(record, 1, None)
    }

    /// Adds one run of a job. A run on several machines becomes `parts` jobs, each with an equal share of the demand.
    /// Runs with the same `identity` are one run that was listed twice.
    pub(crate) fn push_run(
        &mut self,
        record: &Record,
        mut parts: u64,
        identity: Option<Identity>,
    ) -> Result<(), TraceError> {
        self.count(parts, record.line)?;
        let row = Row { record, columns: &self.columns };
        let Trace { jobs, notices, .. } = &mut self.builder.trace;
        self.last_row = jobs.len();
        let Some(Span { arrival, departure, elapsed }) =
            span::read(&row, &mut self.times, &mut self.numbers, self.is_export)?
        else {
            notices.never_ran.add(record.line);
            return Ok(());
        };
        if departure.is_none() && notices.unfinished_action == Unfinished::Error {
            let message = "the job has no departure; add it, or give --unfinished end or skip";
            return Err(TraceError::at(record.line, message));
        }
        self.end = self.end.max(departure.unwrap_or(arrival + elapsed.unwrap_or_default()));
        let key = identity.map(|it| self.repeats.key(it, row.cell(Field::Class), departure));
        if let Some(unfinished) = key.and_then(|key| self.repeats.repeat(key, departure)) {
            // The later listing may add the job's end, or a longer elapsed time.
            for at in unfinished.map(|at| at as usize) {
                self.unfinished.entry(at).and_modify(|(_, own)| *own = elapsed.max(*own));
                if let Some(departure) = departure {
                    self.unfinished.remove(&at);
                    jobs[at].departure = departure;
                }
            }
            notices.repeated.add(record.line);
            return Ok(());
        }
        self.demand.read(&row, parts, &mut self.numbers)?;
        // A table does not say whether its amounts are per node. An amount that fits no VM must be the total.
        if let Some(nodes @ 2..) = row.cell(Field::Nodes).and_then(|cell| cell.parse().ok())
            && parts == 1
            && !self.demand.fits_a_vm()
        {
            (parts, self.count) = (nodes, self.count.saturating_add(nodes - 1));
            self.limits.check_rows(self.count, record.line)?;
            self.demand.read(&row, parts, &mut self.numbers)?;
        }
        let expected = row.parse(Field::Expected, |text, unit| {
            self.times.duration(text, unit, &mut self.numbers)
        })?;
        let (id, class) = (row.label(Field::Id)?, row.label(Field::Class)?);
        let movable = row.flag(Field::Movable)?;
        let ran = departure.map(|end| end - arrival).or(elapsed);
        let used = match used::read(&row, (parts, ran), &mut self.times, &mut self.numbers) {
            // The user cannot fix what a tool wrote, and the job is still useful without its measured use.
            Err(_) if self.is_export => Used::default(),
            read => read?,
        };
        let is_at_zero = self.times.note_arrival(arrival);

        let left_out = if departure == Some(arrival) {
            Some(&mut notices.zero_length)
        } else if self.demand.is_nothing() {
            Some(&mut notices.no_demand)
        } else if !self.demand.fits_a_vm() {
            Some(&mut notices.oversized)
        } else if departure.is_none() && notices.unfinished_action == Unfinished::Skip {
            Some(&mut notices.unfinished)
        } else {
            None
        };
        if let Some(tally) = left_out {
            tally.add(record.line);
            return Ok(());
        }
        for (applies, tally) in [
            (self.demand.has_blank, &mut notices.blank_amounts),
            (self.demand.was_sized, &mut notices.sized),
            (parts > 1, &mut notices.split),
            (is_at_zero, &mut self.at_zero),
        ] {
            if applies {
                tally.add(record.line);
            }
        }
        let full = |_| {
            TraceError::at(record.line, "there is no memory for more jobs; use part of the trace")
        };
        jobs.try_reserve(parts as usize).map_err(full)?;
        if let Some(key) = key {
            self.repeats.note(
                key,
                departure,
                jobs.len() as u32..(jobs.len() as u64 + parts) as u32,
            );
        }
        let names = self.columns.resources().iter().map(|slot| &slot.name);
        let pairs =
            names.zip(self.demand.amounts.iter().copied()).filter(|(_, a)| *a != Quantity::ZERO);
        let make = || pairs.clone().map(|(name, amount)| (name.clone(), amount)).collect();
        let demand = self.builder.demand(pairs.clone(), make);
        for part in 0..parts {
            if departure.is_none() {
                self.unfinished.insert(self.builder.trace.jobs.len(), (record.line, elapsed));
            }
            let id = id.filter(|_| part == 0);
            let end = departure.unwrap_or(arrival);
            self.builder.push_indexed(id, arrival, end, demand, class, expected);
            self.builder.trace.jobs.last_mut().into_iter().for_each(|job| job.movable = movable);
            self.builder.set_used(used);
        }
        Ok(())
    }

    /// Raises the peak memory of the last row's job to at least `total`, which is shared among the job's parts.
    pub(crate) fn note_peak_memory(&mut self, total: Quantity) {
        let parts = self.last_row..self.builder.trace.jobs.len();
        for row in parts.clone() {
            let each = Quantity::from_millis(total.millis().div_ceil(parts.len() as u64));
            let memory = &mut self.builder.used_mut(row).memory;
            *memory = (*memory).max(Some(each));
        }
    }

    /// Discards the measured use of the last row's job, because it failed before doing all of its work. A job that ran
    /// out of memory is taken to have used all that it asked for.
    pub(crate) fn note_failure(&mut self, failure: Failure) {
        for row in self.last_row..self.builder.trace.jobs.len() {
            let trace = &self.builder.trace;
            let asked = trace.demands[trace.jobs[row].demand as usize].get(&"memory".into());
            let memory =
                Some(asked).filter(|it| failure == Failure::OutOfMemory && *it > Quantity::ZERO);
            if trace.has_use() {
                *self.builder.used_mut(row) = Used::new(None, memory);
            }
        }
    }

    /// Discards the jobs so far, and counts them as never started. JSON reveals its keys row by row, so the first start
    /// time can come after rows that had only a submission time.
    pub(crate) fn start_over(&mut self) {
        let Trace { jobs, mut notices, .. } = std::mem::take(&mut self.builder).trace;
        notices.never_ran.count += jobs.len() as u64;
        (notices.blank_amounts, notices.sized, self.unfinished, self.at_zero) = Default::default();
        self.builder.trace.notices = notices;
    }

    /// Resolves unfinished jobs, completes the notices and returns the trace. `format` names the format for the user.
    pub(crate) fn finish(mut self, format: &str) -> Trace {
        let Trace { jobs, notices, .. } = &mut self.builder.trace;
        let never_ran = |arrival| self.times.arrival_means_never(arrival);
        for (index, (line, elapsed)) in self.unfinished {
            let arrival = jobs[index].arrival;
            let end = elapsed.map_or(self.end, |span| arrival + span);
            jobs[index].departure = if end > arrival { end } else { arrival + LEAST_RUN };
            if !never_ran(arrival) {
                notices.unfinished.add(line);
            }
        }
        if never_ran(Timestamp::default()) {
            notices.never_ran.merge(self.at_zero);
        }
        jobs.retain(|job| job.arrival < job.departure && !never_ran(job.arrival));
        notices.format = format.into();
        notices.sources = sources::of(&self.columns, &self.times, &self.numbers);
        if !self.is_export {
            notices.ignored_columns = self.columns.ignored();
        }
        notices.suspect_day_numbers = self.times.look_like_day_numbers();
        notices.assumed_utc = self.times.dates.assumed_utc;
        self.demand.tell(&self.columns, notices);
        self.builder.finish()
    }
}
