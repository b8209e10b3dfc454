//! Which column holds which field, and in what unit.

pub(crate) mod headers;
pub(crate) mod slot;
pub(crate) mod sources;

use fleetfit_core::{Name, Quoted};

use crate::error::list;
use crate::input::limits::COLUMNS;
use crate::values::amount::Suffix;
use crate::{ReadOptions, TraceError};
use headers::{FIELDS, Heading, Match, SUBMISSION, VAGUE_END, fold};
use slot::{Kind, Slot, Unit};

/// The fields of a job that a column can give, in the order of [`FIELDS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Field {
    Id,
    Arrival,
    Departure,
    Duration,
    Class,
    Expected,
    Movable,
    Labels,
    Nodes,
    Turnaround,
    UsedCpu,
    UsedMemory,
    CpuTime,
}

const TIMES: [Field; 6] = [
    Field::Arrival,
    Field::Departure,
    Field::Duration,
    Field::Turnaround,
    Field::Expected,
    Field::CpuTime,
];
/// Each field of measured use, with the resource that it measures.
const USES: [(Field, &str); 2] = [(Field::UsedCpu, "cpu"), (Field::UsedMemory, "memory")];

#[derive(Clone)]
pub(crate) struct Columns {
    pub(crate) headers: Vec<String>,
    /// A slot for each field, followed by one for each resource in name order.
    pub(crate) slots: Vec<Slot>,
    /// Whether `--size` was given, so that the file needs no resource columns.
    has_sizes: bool,
}

/// The kind of information that a header would give about a job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Time,
    Resource,
    Other,
}

impl Columns {
    /// Starts with no columns.
    pub(crate) fn new(options: &ReadOptions) -> Result<Self, TraceError> {
        let mut resources: Vec<_> =
            options.capacities.iter().flat_map(|vm| vm.iter().map(|(n, _)| n.clone())).collect();
        resources.sort_unstable();
        resources.dedup();
        let fields = FIELDS.iter().map(|(name, _)| Slot::new(Name::new(name), Kind::Text));
        let mut slots: Vec<_> =
            fields.chain(resources.into_iter().map(|name| Slot::new(name, Kind::Amount))).collect();
        TIMES.into_iter().for_each(|field| slots[field as usize].kind = Kind::Time);
        USES.into_iter().for_each(|(field, _)| slots[field as usize].kind = Kind::Amount);
        let mut columns =
            Self { headers: Vec::new(), slots, has_sizes: !options.dialect.sizes.is_empty() };
        for (field, header) in &options.dialect.columns {
            columns.slot_named("--column", field)?.mapped = Some(header.clone());
        }
        for (field, unit) in &options.dialect.units {
            let slot = columns.slot_named("--unit", field)?;
            slot.unit = slot.unit_named(unit).ok_or_else(|| {
                TraceError::new(format!(
                    "--unit: {} is not a unit of {}; times take ns, us, ms, s, min, h or d, and \
                     resources take 1 or a suffix such as m, M or Gi",
                    Quoted(unit),
                    slot.name
                ))
            })?;
            slot.unit_given = true;
        }
        Ok(columns)
    }

    pub(crate) fn field(&self, field: Field) -> &Slot {
        &self.slots[field as usize]
    }

    #[inline]
    pub(crate) fn of(&self, field: Field) -> Option<usize> {
        let slot = self.field(field);
        let yields = field == Field::Departure
            && slot.fit <= Some(VAGUE_END)
            && self.field(Field::Duration).column.is_some();
        slot.column.filter(|_| !yields)
    }

    pub(crate) fn resources(&self) -> &[Slot] {
        &self.slots[FIELDS.len()..]
    }

    /// The unit of a slot's bare numbers. Measured use has the unit of the matching request, unless it has its own.
    pub(crate) fn suffix_of(&self, at: usize) -> Suffix {
        let own = &self.slots[at];
        let has_none =
            own.unit.suffix == Suffix::default() && !own.unit_given && own.fit != Some(Match::Tool);
        let resource = USES.iter().find(|(field, _)| *field as usize == at && has_none);
        let request =
            resource.and_then(|(_, name)| self.resources().iter().find(|it| it.name == *name));
        request.filter(|it| it.fit != Some(Match::Measured)).unwrap_or(own).unit.suffix
    }

    /// Whether the arrival column holds the time when a job joined a queue, because no column says when it started.
    pub(crate) fn arrives_on_submission(&self) -> bool {
        self.field(Field::Arrival).fit.is_some_and(|fit| fit <= SUBMISSION)
    }

    /// Adds the next column, and returns its index.
    pub(crate) fn add(&mut self, header: &str, line: u64) -> Result<usize, TraceError> {
        if self.headers.len() >= COLUMNS || header.len() > 4096 {
            let message = format!("there are over {COLUMNS} columns or a huge name; remove some");
            return Err(TraceError::at(line, message));
        }
        let column = self.add_derived(header);
        for (at, fit, unit) in self.best_fits(header) {
            self.slots[at].offer(column, fit, unit);
        }
        Ok(column)
    }

    pub(crate) fn role_of(&self, header: &str) -> Option<Role> {
        let (at, ..) = *self.best_fits(header).first()?;
        Some(match self.slots[at].kind {
            Kind::Time if at != Field::Expected as usize => Role::Time,
            Kind::Amount if at >= FIELDS.len() => Role::Resource,
            _ => Role::Other,
        })
    }

    /// The slots that this header fits best, each with the fit and the unit that the header implies.
    fn best_fits(&self, header: &str) -> Vec<(usize, Match, Unit)> {
        let split = headers::split_unit(header).map(|(name, unit)| (Heading::new(name), unit));
        let whole = Heading::new(header);
        let judge = |(at, slot): (usize, &Slot)| {
            slot.judge(&whole, split.as_ref()).map(|(fit, unit)| (at, fit, unit))
        };
        let mut fits: Vec<_> = self.slots.iter().enumerate().filter_map(judge).collect();
        let best = fits.iter().map(|(_, fit, _)| *fit).max();
        fits.retain(|(_, fit, _)| Some(*fit) == best);
        fits
    }

    /// Adds a column that a tool's reader computes, and returns its index. `header` says what it is computed from.
    pub(crate) fn add_derived(&mut self, header: &str) -> usize {
        self.headers.push(header.into());
        self.headers.len() - 1
    }

    /// The index of the column that has the first of these headers to be present.
    pub(crate) fn find(&self, headers: &[&str]) -> Option<usize> {
        headers
            .iter()
            .find_map(|header| self.headers.iter().position(|own| fold(own) == fold(header)))
    }

    /// Gives a slot the column that a tool's reader chose. This overrides a match by header, but not the
    /// user's `--column`.
    pub(crate) fn choose(&mut self, slot: usize, column: Option<usize>, unit: &str) {
        let slot = &mut self.slots[slot];
        if let Some(column) =
            column.filter(|_| slot.mapped.is_none() && slot.fit < Some(Match::Tool))
        {
            slot.offer(column, Match::Tool, slot.unit_named(unit).unwrap_or_default());
        }
    }

    /// The slot index and the name of each resource.
    pub(crate) fn resource_slots(&self) -> Vec<(usize, Name)> {
        (FIELDS.len()..).zip(self.resources().iter().map(|slot| slot.name.clone())).collect()
    }

    /// Checks that these columns are enough to describe jobs. The error says what is missing or ambiguous.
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
        let ends = [Field::Departure, Field::Duration, Field::Turnaround];
        let (lacking, example, or) = if self.of(Field::Arrival).is_none() {
            ("arrival".into(), "arrival", "")
        } else if ends.into_iter().all(|field| self.of(field).is_none()) {
            ("departure or duration".into(), "departure", "")
        } else if self.lacks_sizes() {
            let names = self.resources().iter().map(|slot| slot.name.as_str());
            let example = names.clone().next().unwrap_or("RESOURCE");
            let or = ", or give the jobs a size with --size";
            (format!("a resource of the VM ({})", list(names)), example, or)
        } else {
            return self.check_unambiguous();
        };
        Err(format!(
            "no column gives {lacking} among {}; name one with --column {example}=HEADER{or}",
            found()
        ))
    }

    pub(crate) fn lacks_sizes(&self) -> bool {
        !self.has_sizes && self.resources().iter().all(|slot| slot.column.is_none())
    }

    pub(crate) fn check_unambiguous(&self) -> Result<(), String> {
        for Slot { name, column, rival, .. } in self.slots.iter().filter(|slot| self.is_used(slot))
        {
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

    pub(crate) fn is_used(&self, slot: &Slot) -> bool {
        let is = |field| std::ptr::eq(slot, self.field(field));
        slot.column.is_some()
            && (self.has_sizes || !is(Field::Labels))
            && (self.of(Field::Departure).is_some() || !is(Field::Departure))
    }

    /// How many fields and resources have a column.
    pub(crate) fn known(&self) -> usize {
        self.slots.iter().filter(|slot| slot.column.is_some()).count()
    }

    /// How many of a header's `width` cells a row must have. Exporters may drop empty cells from the end, but a row
    /// that stops before a time or an amount has more likely been cut off.
    pub(crate) fn needed_of(&self, width: usize) -> usize {
        let times = [Field::Arrival, Field::Departure, Field::Duration]
            .into_iter()
            .filter_map(|it| self.of(it));
        let needed = times.chain(self.resources().iter().flat_map(Slot::columns));
        needed.max().map_or(0, |last| width.min(last + 1))
    }

    pub(crate) fn ignored(&self) -> Vec<String> {
        let used: Vec<_> =
            self.slots.iter().filter(|slot| self.is_used(slot)).flat_map(Slot::columns).collect();
        let headers = self.headers.iter().enumerate();
        headers
            .filter(|(i, name)| !used.contains(i) && !name.is_empty())
            .map(|(_, n)| n.clone())
            .collect()
    }

    pub(crate) fn slot_named(&mut self, flag: &str, field: &str) -> Result<&mut Slot, TraceError> {
        let heading = Heading::new(field);
        let fits = self.slots.iter().map(|slot| heading.fit(&slot.name, None));
        let best = fits.enumerate().filter(|(_, fit)| fit.is_some()).max_by_key(|(_, fit)| *fit);
        let Some((at, _)) = best else {
            let known =
                list(self.slots.iter().map(|slot| &slot.name).filter(|name| !name.is_empty()));
            return Err(TraceError::new(format!(
                "{flag}: {} is not a field; use one of {known}",
                Quoted(field)
            )));
        };
        Ok(&mut self.slots[at])
    }
}
