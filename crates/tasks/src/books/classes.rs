//! The history of each class of tasks, from which the class's next task is sized.
//!
//! Each class is stored as one of the fleet's records, in a record layer that is only for classes. So the history is
//! part of every backup and replica, and outlasts the tasks that it was learned from.

use std::collections::BTreeMap;

use fleetfit_core::{Fleet, Name, RecordKey, Resources, Timestamp};
use fleetfit_sizing::History;
use serde::{Deserialize, Serialize};

use super::stored::{decode, encode};

const LAYER: u8 = 3;
/// The most classes that are kept. Beyond this, the team with the most classes loses its least recently changed one.
const MOST_CLASSES: usize = 4096;

/// Identifies a class. Tasks share a history if they agree on all of these fields.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ClassKey {
    team: Name,
    pool: Name,
    class: Name,
    request: Vec<(Name, u64)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Class {
    /// The `group` in the key of this class's record.
    group: u64,
    /// The sequence number of this class's latest change. Changes to all classes are numbered together.
    changed: u64,
    history: History,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Classes {
    all: BTreeMap<ClassKey, Class>,
    /// Each team's classes, least recently changed first.
    by_team: BTreeMap<Name, BTreeMap<u64, ClassKey>>,
    changes: u64,
}

impl ClassKey {
    pub(super) fn new(team: &Name, pool: &Name, class: &Name, request: &Resources) -> Self {
        let request = request.iter().map(|(name, it)| (name.clone(), it.millis())).collect();
        Self { team: team.clone(), pool: pool.clone(), class: class.clone(), request }
    }
}

impl Classes {
    pub(super) fn read(fleet: &Fleet) -> Result<Self, String> {
        let mut classes = Self::default();
        for record in fleet.records(LAYER) {
            let (key, class) = decode(record.key, &record.value)?;
            classes.insert(key, class);
        }
        Ok(classes)
    }

    pub(super) fn history(&self, key: &ClassKey) -> Option<&History> {
        self.all.get(key).map(|class| &class.history)
    }

    /// Changes a class's history, and stores it. A new class starts with an empty history.
    pub(super) fn edit(
        &mut self,
        key: ClassKey,
        change: impl FnOnce(&mut History),
        fleet: &mut Fleet,
        now: Timestamp,
    ) {
        let changed = self.changes + 1;
        let (group, mut history) =
            self.remove(&key).map_or((changed, History::default()), |it| (it.group, it.history));
        change(&mut history);
        let class = Class { group, changed, history };
        fleet.put_record(RecordKey::new(LAYER, group, 0), encode(&(&key, &class)), now);
        self.insert(key, class);
        if self.all.len() > MOST_CLASSES {
            let largest = self.by_team.values().max_by_key(|classes| classes.len());
            let oldest = largest.and_then(|classes| classes.values().next()).cloned();
            if let Some(class) = oldest.and_then(|key| self.remove(&key)) {
                fleet.erase_records(LAYER, class.group, now);
            }
        }
    }

    fn insert(&mut self, key: ClassKey, class: Class) {
        self.changes = self.changes.max(class.changed);
        self.by_team.entry(key.team.clone()).or_default().insert(class.changed, key.clone());
        self.all.insert(key, class);
    }

    fn remove(&mut self, key: &ClassKey) -> Option<Class> {
        let (class, of_team) = (self.all.remove(key)?, self.by_team.get_mut(&key.team)?);
        of_team.remove(&class.changed);
        if of_team.is_empty() {
            self.by_team.remove(&key.team);
        }
        Some(class)
    }
}

#[cfg(test)]
mod tests {
    use fleetfit_core::Retention;

    use super::*;

    #[test]
    fn a_team_with_endless_classes_pushes_out_only_its_own_oldest() {
        let (mut classes, mut fleet) = (Classes::default(), Fleet::new(Retention::NONE));
        let key = |team: &str, class: usize| {
            ClassKey::new(
                &team.into(),
                &"p".into(),
                &class.to_string().into(),
                &Resources::default(),
            )
        };
        let keys = (0..2 * MOST_CLASSES).flat_map(|class| [key("red", class), key("red", 0)]);
        for key in [key("blue", 0)].into_iter().chain(keys) {
            classes.edit(key, |_| (), &mut fleet, Timestamp::default());
        }
        let is_kept = |key| classes.history(&key).is_some();
        assert!(is_kept(key("blue", 0)) && is_kept(key("red", 0)) && !is_kept(key("red", 1)));
        assert_eq!(fleet.records(LAYER).count(), MOST_CLASSES);
        assert_eq!(Classes::read(&fleet), Ok(classes));
    }
}
