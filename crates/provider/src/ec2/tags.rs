//! The tags that say which fleet, pool and VM an instance belongs to.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quoted};

use crate::Scope;

// Never change these keys: users' IAM policies name them, and running instances carry them.
const PREFIX: &str = "fleetfit:";
pub(super) const FLEET: &str = "fleetfit:fleet";
const POOL: &str = "fleetfit:pool";
const VM: &str = "fleetfit:vm";
/// The most tags that a user may add. EC2 allows 50, and fleetfit uses three of its own and `Name`.
const MAX_CUSTOM: usize = 46;

/// The fleet, pool and VM that an instance's tags name. A missing tag gives an empty name.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Owner {
    fleet_id: Name,
    pool: Name,
    pub(super) vm_id: Name,
}

impl Owner {
    pub(super) fn new(scope: &Scope, vm_id: &str) -> Self {
        Self { fleet_id: scope.fleet_id.clone(), pool: scope.pool.clone(), vm_id: vm_id.into() }
    }

    pub(super) fn from_tags<'a>(tags: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let mut owner = Self::default();
        for (key, value) in tags {
            match key {
                FLEET => owner.fleet_id = value.into(),
                POOL => owner.pool = value.into(),
                VM => owner.vm_id = value.into(),
                _ => {}
            }
        }
        owner
    }

    pub(super) fn scope(&self) -> Scope {
        Scope { fleet_id: self.fleet_id.clone(), pool: self.pool.clone() }
    }

    pub(super) fn is_in(&self, scope: &Scope) -> bool {
        self.fleet_id == scope.fleet_id && self.pool == scope.pool
    }

    /// All the tags for a launch. A custom tag can replace `Name`, but none of fleetfit's other tags.
    pub(super) fn tags(&self, custom: &BTreeMap<String, String>) -> BTreeMap<String, String> {
        let mut tags = custom.clone();
        let name = format!("fleetfit-{}-{}", self.pool, self.vm_id);
        tags.entry("Name".into()).or_insert(name);
        let own = [(FLEET, &self.fleet_id), (POOL, &self.pool), (VM, &self.vm_id)];
        tags.extend(own.map(|(key, value)| (key.into(), value.to_string())));
        tags
    }
}

pub(super) fn of_scope(scope: &Scope) -> [(&'static str, &Name); 2] {
    [(FLEET, &scope.fleet_id), (POOL, &scope.pool)]
}

/// Checks the user's own tags. The error is a sentence that lacks its subject, which the caller adds.
pub(super) fn validate(custom: &BTreeMap<String, String>) -> Result<(), String> {
    if custom.len() > MAX_CUSTOM {
        return Err(format!("has {} tags; there is room for {MAX_CUSTOM}", custom.len()));
    }
    for (key, value) in custom {
        // IAM compares tag keys without regard to case.
        let lower = key.to_lowercase();
        let problem = if lower.starts_with(PREFIX) || lower.starts_with("aws:") {
            "but keys that start with \"fleetfit:\" or \"aws:\" are reserved"
        } else if !(1..=128).contains(&key.chars().count()) {
            "but a key must have 1 to 128 characters"
        } else if value.chars().count() > 256 {
            "whose value has more than 256 characters"
        } else {
            continue;
        };
        return Err(format!("has {}, {problem}", Quoted(key)));
    }
    Ok(())
}
