//! What a row's job needs, and how that compares with the VMs.

use fleetfit_core::Quantity;

use crate::columns::Columns;
use crate::columns::slot::Slot;
use crate::input::record::{is_blank, trim};
use crate::jobs::row::Row;
use crate::jobs::sizes::Sizes;
use crate::values::amount::{self, Suffix};
use crate::values::number::Numbers;
use crate::{Notices, ReadOptions, SuspectUnit, TraceError};

/// Reads each row's demand, and compares it with the VM types. Every list of amounts is in the order of
/// the resource slots.
pub(crate) struct Demand {
    /// The amounts that the current row asks for.
    pub(crate) amounts: Vec<Quantity>,
    /// Whether one of the current row's resource cells is blank.
    pub(crate) has_blank: bool,
    pub(crate) was_sized: bool,
    pub(crate) sizes: Sizes,
    /// The usable capacity of each VM type.
    capacities: Vec<Vec<Quantity>>,
    gauges: Vec<Gauge>,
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

impl Demand {
    pub(crate) fn new(columns: &mut Columns, options: &ReadOptions) -> Result<Self, TraceError> {
        let sizes = Sizes::new(&options.dialect, columns)?;
        let names = || columns.resources().iter().map(|slot| &slot.name);
        let vms = || options.capacities.iter();
        let gauges = names().map(|name| {
            let sizes = vms().map(|vm| vm.get(name)).filter(|size| *size != Quantity::ZERO);
            let smallest_vm = sizes.clone().min().unwrap_or_default();
            Gauge { smallest_vm, largest_vm: sizes.max().unwrap_or_default(), ..Gauge::default() }
        });
        Ok(Self {
            amounts: Vec::new(),
            has_blank: false,
            was_sized: false,
            sizes,
            capacities: vms().map(|vm| names().map(|name| vm.get(name)).collect()).collect(),
            gauges: gauges.collect(),
        })
    }

    /// Reads a row's demand. A job that is split into several equal `parts` gets the demand of one part.
    pub(crate) fn read(
        &mut self,
        row: &Row,
        parts: u64,
        numbers: &mut Numbers,
    ) -> Result<(), TraceError> {
        self.amounts.clear();
        let (slots, mut is_whole) = (row.columns.resources(), true);
        for slot in slots {
            let amount = amount_of(row, slot, numbers)?;
            is_whole &= amount.is_some();
            let millis = amount.map_or(0, Quantity::millis);
            self.amounts.push(Quantity::from_millis(if parts > 1 {
                millis.div_ceil(parts)
            } else {
                millis
            }));
        }
        (self.has_blank, self.was_sized) = (false, false);
        if !is_whole || self.is_nothing() {
            self.fill_gaps(row);
        }
        for (gauge, amount) in self.gauges.iter_mut().zip(&self.amounts) {
            gauge.largest_job = gauge.largest_job.max(*amount);
            gauge.jobs += u64::from(*amount != Quantity::ZERO);
            gauge.too_large += u64::from(*amount > gauge.largest_vm);
        }
        Ok(())
    }

    fn fill_gaps(&mut self, row: &Row) {
        let (is_nothing, size) = (self.is_nothing(), self.sizes.of(row));
        for (at, slot) in row.columns.resources().iter().enumerate() {
            let cell = slot.column.and_then(|column| row.record.get(column)).map(trim);
            let given = size.map(|size| size[at]).filter(|amount| *amount != Quantity::ZERO);
            match given.filter(|_| is_nothing || cell.is_none_or(is_blank)) {
                Some(amount) => (self.amounts[at], self.was_sized) = (amount, true),
                None => self.has_blank |= cell.is_some_and(is_blank),
            }
        }
        if self.is_nothing() {
            self.sizes.note_lack(row);
        }
    }

    pub(crate) fn is_nothing(&self) -> bool {
        self.amounts.iter().all(|amount| *amount == Quantity::ZERO)
    }

    pub(crate) fn fits_a_vm(&self) -> bool {
        self.capacities.iter().any(|vm| self.amounts.iter().zip(vm).all(|(job, vm)| job <= vm))
    }

    pub(crate) fn tell(self, columns: &Columns, notices: &mut Notices) {
        for (at, (slot, gauge)) in columns.resources().iter().zip(self.gauges).enumerate() {
            let name = slot.name.clone();
            if slot.column.is_none() && !self.sizes.any_gives(at) {
                notices.missing_resources.push(name);
            } else if gauge.too_large * 2 > gauge.jobs {
                notices.suspect_units.push(SuspectUnit::TooLarge(name));
            } else if (1..gauge.smallest_vm.millis() / 1000).contains(&gauge.largest_job.millis()) {
                notices.suspect_units.push(SuspectUnit::TooSmall(name));
            }
        }
        notices.unused_sizes = self.sizes.unused_labels();
        notices.labels_without_size = self.sizes.labels_without.into_iter().collect();
    }
}

#[inline]
fn amount_of(
    row: &Row,
    slot: &Slot,
    numbers: &mut Numbers,
) -> Result<Option<Quantity>, TraceError> {
    let mut cell = |column: usize, suffix: Suffix, most: Quantity| {
        let text = row.record.get(column).map(trim).filter(|text| !is_blank(text));
        let parse = |text| {
            let amount = amount::parse(text, suffix, numbers).and_then(|amount| match amount > most {
                true => Err(format!("is more than a whole device; if it is the job's total, give --column {}=HEADER", slot.name)),
                false => Ok(amount),
            });
            amount.map_err(|cause| {
                TraceError::value(row.record.line, &row.columns.headers[column], text, cause)
            })
        };
        text.map(parse).transpose()
    };
    let Some(column) = slot.column else { return Ok(None) };
    let count = cell(column, slot.unit.suffix, Quantity::MAX)?;
    let Some((column, suffix)) = slot.share() else { return Ok(count) };
    let product = |(count, share): (Quantity, Quantity)| {
        Quantity::from_millis(
            (u128::from(count.millis()) * u128::from(share.millis())).div_ceil(1000) as u64,
        )
    };
    let share = cell(column, suffix, Quantity::ONE)?;
    Ok(count.zip(share).map(product).or(count).or(share))
}
