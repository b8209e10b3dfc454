//! Sizes for jobs that have none, from `--size`.

use std::collections::BTreeSet;

use fleetfit_core::{Name, Quantity};

use crate::columns::{Columns, Field};
use crate::input::record::trim;
use crate::jobs::row::Row;
use crate::{Dialect, TraceError};

/// How many labels of jobs that got no size are kept to show to the user.
const SHOWN: usize = 40;

pub(crate) struct Sizes {
    /// Each `--size`, with its label if it has one. Labelled sizes come first. The amounts are in the
    /// order of the resource slots.
    sizes: Vec<(Option<String>, Vec<Quantity>)>,
    was_used: Vec<bool>,
    pub(crate) labels_without: BTreeSet<Name>,
}

impl Sizes {
    pub(crate) fn new(dialect: &Dialect, columns: &mut Columns) -> Result<Self, TraceError> {
        let mut sizes = Vec::new();
        for (label, size) in &dialect.sizes {
            let mut amounts = vec![Quantity::ZERO; columns.resources().len()];
            for (name, amount) in size.iter() {
                let own = columns.slot_named("--size", name).ok().map(|slot| slot.name.clone());
                let at =
                    columns.resources().iter().position(|slot| Some(&slot.name) == own.as_ref());
                amounts[at.ok_or_else(|| {
                    TraceError::new(format!("--size has {name}, which no VM type has"))
                })?] = amount;
            }
            sizes.push((label.clone(), amounts));
        }
        sizes.sort_by_key(|(label, _)| label.is_none());
        Ok(Self { was_used: vec![false; sizes.len()], sizes, labels_without: BTreeSet::new() })
    }

    pub(crate) fn of(&mut self, row: &Row) -> Option<&[Quantity]> {
        let is_for = |label: &str| {
            labels(row)
                .chain(row.cell(Field::Class).map(trim))
                .any(|own| own.eq_ignore_ascii_case(label))
        };
        let at = self.sizes.iter().position(|(label, _)| label.as_deref().is_none_or(is_for))?;
        self.was_used[at] = true;
        Some(&self.sizes[at].1)
    }

    pub(crate) fn note_lack(&mut self, row: &Row) {
        let class = row
            .cell(Field::Class)
            .filter(|class| !class.is_empty() && labels(row).next().is_none());
        let room = SHOWN.saturating_sub(self.labels_without.len());
        self.labels_without.extend(labels(row).chain(class).take(room).map(Name::from));
    }

    pub(crate) fn any_gives(&self, resource: usize) -> bool {
        self.sizes.iter().any(|(_, amounts)| amounts[resource] != Quantity::ZERO)
    }

    pub(crate) fn unused_labels(&self) -> Vec<String> {
        let unused = self.sizes.iter().zip(&self.was_used).filter(|(_, was_used)| !**was_used);
        unused.filter_map(|((label, _), _)| label.clone()).collect()
    }
}

/// A row's labels, which may be written as a JSON list or separated by commas or semicolons.
fn labels<'a>(row: &Row<'a>) -> impl Iterator<Item = &'a str> + use<'a> {
    let cell = row.cell(Field::Labels).unwrap_or_default();
    cell.split([',', ';', '[', ']', '"', '\'']).map(str::trim).filter(|label| !label.is_empty())
}
