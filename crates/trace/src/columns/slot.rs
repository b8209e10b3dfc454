//! A slot: one field or resource of a job, and the column that fills it.

use fleetfit_core::Name;

use crate::TimeUnit;
use crate::columns::headers::{Heading, Match};
use crate::values::amount::{self, Suffix};

#[derive(Clone, Default)]
pub(crate) struct Slot {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    pub(crate) column: Option<usize>,
    pub(crate) unit: Unit,
    /// The header that `--column` gave.
    pub(crate) mapped: Option<String>,
    /// Whether the unit came from `--unit`, in which case a header cannot change it.
    pub(crate) unit_given: bool,
    pub(crate) fit: Option<Match>,
    /// Another column that fits just as well.
    pub(crate) rival: Option<usize>,
    share: Option<(usize, Suffix)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Text,
    Time,
    Amount,
}

/// The unit of a column's bare numbers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unit {
    pub(crate) time: Option<TimeUnit>,
    pub(crate) suffix: Suffix,
}

impl Slot {
    pub(crate) fn new(name: Name, kind: Kind) -> Self {
        Self { name, kind, ..Self::default() }
    }

    pub(crate) fn unit_named(&self, name: &str) -> Option<Unit> {
        match self.kind {
            Kind::Text => None,
            Kind::Time => Some(Unit { time: Some(TimeUnit::named(name)?), ..Unit::default() }),
            Kind::Amount => Some(Unit { suffix: amount::suffix(name)?, ..Unit::default() }),
        }
    }

    /// How well a header fits this slot, and the unit that it implies. `whole` is the header, and `split` is the same
    /// header split into a name and a possible unit.
    pub(crate) fn judge(
        &self,
        whole: &Heading,
        split: Option<&(Heading, &str)>,
    ) -> Option<(Match, Unit)> {
        let fit = |heading: &Heading| heading.fit(&self.name, self.mapped.as_deref());
        let with_unit = split.and_then(|(name, word)| Some((name, *word, self.unit_named(word)?)));
        let Some((name, word, unit)) = with_unit else {
            return Some((fit(whole)?, Unit::default()));
        };
        let resource = self.name.trim_start_matches("used_");
        let (fit, is_device) =
            (fit(whole).or_else(|| fit(name))?, !["cpu", "memory"].contains(&resource));
        let fit = match fit {
            Match::Mapped | Match::MappedFolded => fit,
            // A percentage of memory is useless, because the file does not say how much the machine had.
            _ if unit.suffix == Suffix::PERCENT && resource == "memory" => return None,
            _ if unit.suffix == Suffix::PERCENT => Match::Measured,
            _ if is_device && amount::SHARES.iter().any(|it| it.eq_ignore_ascii_case(word)) => {
                Match::Share
            }
            _ => fit,
        };
        Some((fit, unit))
    }

    /// Offers a column to this slot, which takes it unless it has one that fits at least as well.
    pub(crate) fn offer(&mut self, column: usize, fit: Match, unit: Unit) {
        if fit == Match::Share {
            self.share = Some((column, unit.suffix));
        }
        if Some(fit) == self.fit {
            self.rival = Some(column);
        } else if Some(fit) > self.fit {
            (self.column, self.fit, self.rival) = (Some(column), Some(fit), None);
            self.unit = if self.unit_given { self.unit } else { unit };
        }
    }

    /// A second column that gives the job's share of each device, and multiplies the main column.
    pub(crate) fn share(&self) -> Option<(usize, Suffix)> {
        self.share.filter(|_| self.fit > Some(Match::Share))
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> {
        self.column.into_iter().chain(self.share().map(|(column, _)| column))
    }
}
