//! Which column holds which field, and in what unit.

use fleetfit_core::{Name, Quoted};

use crate::amount::{self, Suffix};
use crate::error::list;
use crate::headers::{self, FIELDS, Match};
use crate::{ReadOptions, TimeUnit, TraceError};

/// Columns in a header, or distinct keys in a JSON Lines file.
const COLUMNS: usize = 4096;

/// In the order of [`FIELDS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Field {
    Id,
    Arrival,
    Departure,
    Duration,
    Class,
    Expected,
    Movable,
}

#[derive(Clone)]
pub(crate) struct Columns {
    pub(crate) headers: Vec<String>,
    /// The fields, then the resources in name order.
    slots: Vec<Slot>,
}

/// A field or a resource, and the column that fills it.
#[derive(Clone, Default)]
pub(crate) struct Slot {
    pub(crate) name: Name,
    pub(crate) column: Option<usize>,
    pub(crate) time_unit: Option<TimeUnit>,
    pub(crate) suffix: Suffix,
    /// The header that `--column` gave.
    mapped: Option<String>,
    /// Whether `--unit` gave the unit, which a header then cannot change.
    unit_given: bool,
    fit: Option<Match>,
    /// Another column that fits just as well.
    rival: Option<usize>,
}

impl Columns {
    /// Starts with no columns.
    pub(crate) fn new(options: &ReadOptions) -> Result<Self, TraceError> {
        let mut resources: Vec<_> =
            options.capacities.iter().flat_map(|vm| vm.iter().map(|(n, _)| n.clone())).collect();
        resources.sort_unstable();
        resources.dedup();
        let names = FIELDS.iter().map(|(name, _)| Name::new(name)).chain(resources);
        let slots = names.map(|name| Slot { name, ..Slot::default() }).collect();
        let mut columns = Self { headers: Vec::new(), slots };
        for (field, header) in &options.dialect.columns {
            let index = columns.slot_named("--column", field)?;
            columns.slots[index].mapped = Some(header.clone());
        }
        for (field, unit) in &options.dialect.units {
            let index = columns.slot_named("--unit", field)?;
            if !columns.slots[index].set_unit(index, unit) {
                return Err(TraceError::new(format!(
                    "--unit: {} is not a unit of {}; times take ns, us, ms, s, min, h or d, and \
                     resources take 1 or a suffix such as m, M or Gi",
                    Quoted(unit),
                    columns.slots[index].name
                )));
            }
            columns.slots[index].unit_given = true;
        }
        Ok(columns)
    }

    pub(crate) fn field(&self, field: Field) -> &Slot {
        &self.slots[field as usize]
    }

    pub(crate) fn of(&self, field: Field) -> Option<usize> {
        self.field(field).column
    }

    pub(crate) fn resources(&self) -> &[Slot] {
        &self.slots[FIELDS.len()..]
    }

    /// Adds the next column, and returns its index.
    pub(crate) fn add(&mut self, header: &str, line: u64) -> Result<usize, TraceError> {
        let column = self.headers.len();
        if column == COLUMNS || header.len() > 64 * 1024 {
            let message = format!("there are over {COLUMNS} columns or a huge name; remove some");
            return Err(TraceError::at(line, message));
        }
        self.headers.push(header.into());
        let split = headers::split_unit(header);
        let fits = self.slots.iter().enumerate().map(|(index, slot)| {
            let fit = |header| headers::fit(header, &slot.name, slot.mapped.as_deref());
            let mut slot = Slot { time_unit: None, suffix: Suffix::default(), ..slot.clone() };
            let named = split.filter(|(_, unit)| slot.set_unit(index, unit));
            (fit(header).or_else(|| fit(named?.0)), slot)
        });
        let fits: Vec<_> = fits.collect();
        let best = fits.iter().filter_map(|(fit, _)| *fit).max();
        for (slot, (fit, read)) in self.slots.iter_mut().zip(fits) {
            if fit.is_none() || fit != best {
                continue;
            }
            if fit == slot.fit {
                slot.rival = Some(column);
            } else if fit > slot.fit {
                (slot.column, slot.fit, slot.rival) = (Some(column), fit, None);
                if !slot.unit_given {
                    (slot.time_unit, slot.suffix) = (read.time_unit, read.suffix);
                }
            }
        }
        Ok(column)
    }

    /// Says what keeps these columns from describing jobs.
    pub(crate) fn check(&self) -> Result<(), String> {
        let found = || list(&self.headers);
        for Slot { name, mapped, column, .. } in &self.slots {
            if let (Some(header), None) = (mapped, column) {
                let (header, found) = (Quoted(header), found());
                return Err(format!(
                    "--column {name}={header} matches none of the columns {found}"
                ));
            }
        }
        let (lacking, example) = if self.of(Field::Arrival).is_none() {
            ("arrival".into(), "arrival")
        } else if self.of(Field::Departure).or(self.of(Field::Duration)).is_none() {
            ("departure or duration".into(), "departure")
        } else if self.resources().iter().all(|slot| slot.column.is_none()) {
            let names = self.resources().iter().map(|slot| slot.name.as_str());
            let example = names.clone().next().unwrap_or("RESOURCE");
            (format!("a resource of the VM ({})", list(names)), example)
        } else {
            return self.check_unambiguous();
        };
        Err(format!(
            "no column gives {lacking} among {}; name one with --column {example}=HEADER",
            found()
        ))
    }

    pub(crate) fn check_unambiguous(&self) -> Result<(), String> {
        for Slot { name, column, rival, .. } in &self.slots {
            if let (Some(column), Some(rival)) = (*column, *rival) {
                let (one, other) = (Quoted(&self.headers[column]), Quoted(&self.headers[rival]));
                return Err(format!(
                    "both {one} and {other} could give {name}; rename one, or choose with \
                     --column {name}=HEADER"
                ));
            }
        }
        Ok(())
    }

    /// How many fields and resources have a column.
    pub(crate) fn known(&self) -> usize {
        self.slots.iter().filter(|slot| slot.column.is_some()).count()
    }

    /// The cells that a row must have. Exporters may drop empty ones from the end, but a row that
    /// stops short of a time or an amount has more likely been cut off.
    pub(crate) fn needed_width(&self) -> usize {
        let times = [Field::Arrival, Field::Departure, Field::Duration].map(|f| self.field(f));
        let needed = times.into_iter().chain(self.resources());
        needed.filter_map(|slot| slot.column).max().map_or(0, |last| last + 1)
    }

    pub(crate) fn ignored(&self) -> Vec<String> {
        let used = |column| self.slots.iter().any(|slot| slot.column == Some(column));
        let headers = self.headers.iter().enumerate();
        headers.filter(|(i, name)| !used(*i) && !name.is_empty()).map(|(_, n)| n.clone()).collect()
    }

    fn slot_named(&self, flag: &str, field: &str) -> Result<usize, TraceError> {
        let fits = self.slots.iter().map(|slot| headers::fit(field, &slot.name, None));
        let best = fits.enumerate().filter(|(_, fit)| fit.is_some()).max_by_key(|(_, fit)| *fit);
        best.map(|(index, _)| index).ok_or_else(|| {
            let known = list(self.slots.iter().map(|slot| &slot.name));
            TraceError::new(format!("{flag}: {} is not a field; use one of {known}", Quoted(field)))
        })
    }
}

impl Slot {
    /// False if the slot at `index` has no such unit.
    fn set_unit(&mut self, index: usize, unit: &str) -> bool {
        if index >= FIELDS.len() {
            amount::suffix(unit).map(|suffix| self.suffix = suffix).is_some()
        } else if [Field::Id, Field::Class, Field::Movable]
            .iter()
            .any(|field| index == *field as usize)
        {
            false
        } else {
            self.time_unit = TimeUnit::named(unit);
            self.time_unit.is_some()
        }
    }
}
