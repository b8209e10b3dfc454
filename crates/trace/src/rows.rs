//! Makes jobs of records, whatever format they came from, and accounts for those it leaves out.

use fleetfit_core::{Quantity, Quoted, Timestamp};

use crate::columns::{Columns, Field};
use crate::number::Numbers;
use crate::record::{Record, is_blank, trim};
use crate::row::Row;
use crate::time::Times;
use crate::{
    Notices, ReadOptions, SuspectUnit, Trace, TraceBuilder, TraceError, Unfinished, amount,
};

pub(crate) struct Rows {
    pub(crate) columns: Columns,
    pub(crate) numbers: Numbers,
    times: Times,
    builder: TraceBuilder,
    /// Each VM type's capacity. This and the next two follow the order of the resource slots.
    capacities: Vec<Vec<Quantity>>,
    /// The current row's demand.
    amounts: Vec<Quantity>,
    gauges: Vec<Gauge>,
    /// The latest time in any row.
    end: Timestamp,
    /// The index and line of each job that waits for `end` to be known.
    unfinished: Vec<(usize, u64)>,
}

/// How one resource's demands compare with the VMs, to notice a column in other units.
#[derive(Default)]
struct Gauge {
    smallest_vm: Quantity,
    largest_vm: Quantity,
    largest_job: Quantity,
    jobs: u64,
    too_large: u64,
}

impl Rows {
    pub(crate) fn new(columns: Columns, options: &ReadOptions) -> Result<Self, TraceError> {
        let names = || columns.resources().iter().map(|slot| &slot.name);
        let vms = || options.capacities.iter();
        let gauges = names().map(|name| {
            let sizes = vms().map(|vm| vm.get(name)).filter(|size| *size != Quantity::ZERO);
            let smallest_vm = sizes.clone().min().unwrap_or_default();
            Gauge { smallest_vm, largest_vm: sizes.max().unwrap_or_default(), ..Gauge::default() }
        });
        let mut builder = TraceBuilder::new();
        builder.trace.notices.unfinished_action = options.dialect.unfinished;
        Ok(Self {
            numbers: Numbers { mark: options.dialect.decimal, ..Numbers::default() },
            times: Times::new(&options.dialect)?,
            builder,
            capacities: vms().map(|vm| names().map(|name| vm.get(name)).collect()).collect(),
            amounts: Vec::new(),
            gauges: gauges.collect(),
            end: Timestamp::MIN,
            unfinished: Vec::new(),
            columns,
        })
    }

    pub(crate) fn notices(&mut self) -> &mut Notices {
        &mut self.builder.trace.notices
    }

    pub(crate) fn push(&mut self, record: &Record) -> Result<(), TraceError> {
        let (arrival, departure) = self.span(record)?;
        let blank = self.read_amounts(record)?;
        let row = Row { record, columns: &self.columns };
        let expected = row.parse(Field::Expected, |text, unit| {
            self.times.duration(text, unit, &mut self.numbers)
        })?;
        let (id, class) = (row.label(Field::Id)?, row.label(Field::Class)?);
        let movable = row.flag(Field::Movable)?;
        self.end = self.end.max(departure.unwrap_or(arrival));

        let Trace { jobs, notices, .. } = &mut self.builder.trace;
        let covers = |vm: &Vec<Quantity>| self.amounts.iter().zip(vm).all(|(job, vm)| job <= vm);
        let left_out = if departure == Some(arrival) {
            Some(&mut notices.zero_length)
        } else if self.amounts.iter().all(|amount| *amount == Quantity::ZERO) {
            Some(&mut notices.no_demand)
        } else if !self.capacities.iter().any(covers) {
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
        if jobs.len() == TraceBuilder::MAX_JOBS {
            return Err(TraceError::at(record.line, "there are too many jobs; split the trace"));
        }
        if departure.is_none() {
            self.unfinished.push((jobs.len(), record.line));
        }
        if blank {
            notices.blank_amounts.add(record.line);
        }
        let names = self.columns.resources().iter().map(|slot| &slot.name);
        let pairs = names.zip(self.amounts.iter().copied()).filter(|(_, a)| *a != Quantity::ZERO);
        let make = || pairs.clone().map(|(name, amount)| (name.clone(), amount)).collect();
        let demand = self.builder.demand(pairs.clone(), make);
        let departure = departure.unwrap_or(arrival);
        self.builder.push_indexed(id, arrival, departure, demand, class, expected);
        self.builder.trace.jobs.last_mut().into_iter().for_each(|job| job.movable = movable);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Trace {
        let Trace { jobs, notices, .. } = &mut self.builder.trace;
        for (index, line) in self.unfinished {
            jobs[index].departure = self.end;
            match jobs[index].arrival < self.end {
                true => notices.unfinished.add(line),
                false => notices.zero_length.add(line),
            }
        }
        jobs.retain(|job| job.arrival < job.departure);
        notices.ignored_columns = self.columns.ignored();
        notices.suspect_day_numbers = self.times.look_like_day_numbers();
        notices.assumed_utc = self.times.dates.assumed_utc;
        for (slot, gauge) in self.columns.resources().iter().zip(self.gauges) {
            let name = slot.name.clone();
            if slot.column.is_none() {
                notices.missing_resources.push(name);
            } else if gauge.too_large * 2 > gauge.jobs {
                notices.suspect_units.push(SuspectUnit::TooLarge(name));
            } else if (1..gauge.smallest_vm.millis() / 1000).contains(&gauge.largest_job.millis()) {
                notices.suspect_units.push(SuspectUnit::TooSmall(name));
            }
        }
        self.builder.finish()
    }

    /// The arrival, and the departure if the job has one.
    fn span(&mut self, record: &Record) -> Result<(Timestamp, Option<Timestamp>), TraceError> {
        let Self { columns, times, numbers, builder, .. } = self;
        let row = Row { record, columns };
        let arrival = row.parse(Field::Arrival, |text, unit| times.instant(text, unit, numbers))?;
        let Some(arrival) = arrival else {
            return Err(match (columns.of(Field::Arrival), columns.check()) {
                (None, Err(message)) => TraceError::at(record.line, message),
                _ => row.error(Field::Arrival, "is no arrival; give the time or remove the row"),
            });
        };
        // Beside an empty departure, a duration is only the time that has passed so far.
        let (field, departure) = if row.cell(Field::Departure).is_some() {
            let parse = |text: &str, unit| times.instant(text, unit, numbers);
            (Field::Departure, row.parse(Field::Departure, parse)?)
        } else {
            let parse = |text: &str, unit| times.duration(text, unit, numbers);
            (Field::Duration, row.parse(Field::Duration, parse)?.map(|span| arrival + span))
        };
        match departure {
            Some(departure) if departure < arrival => {
                let arrival = Quoted(row.cell(Field::Arrival).unwrap_or_default());
                let fix = "correct it, or leave it empty if the job is unfinished";
                Err(row.error(field, format_args!("is before the arrival {arrival}; {fix}")))
            }
            None if builder.trace.notices.unfinished_action == Unfinished::Error => {
                let message = "the job has no departure; add it, or give --unfinished end or skip";
                Err(TraceError::at(record.line, message))
            }
            _ => Ok((arrival, departure)),
        }
    }

    /// Fills `self.amounts`, and tells whether any was blank.
    fn read_amounts(&mut self, record: &Record) -> Result<bool, TraceError> {
        self.amounts.clear();
        let mut blank = false;
        for (slot, gauge) in self.columns.resources().iter().zip(&mut self.gauges) {
            let cell = slot.column.and_then(|column| Some((column, trim(record.get(column)?))));
            let amount = match cell {
                Some((column, text)) if !is_blank(text) => {
                    amount::parse(text, slot.suffix, &mut self.numbers).map_err(|cause| {
                        TraceError::value(record.line, &self.columns.headers[column], text, cause)
                    })?
                }
                _ => {
                    blank |= cell.is_some();
                    Quantity::ZERO
                }
            };
            gauge.largest_job = gauge.largest_job.max(amount);
            gauge.jobs += u64::from(amount != Quantity::ZERO);
            gauge.too_large += u64::from(amount > gauge.largest_vm);
            self.amounts.push(amount);
        }
        Ok(blank)
    }
}
