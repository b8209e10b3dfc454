//! The tags that say whose an instance is.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quoted};

use crate::Scope;

// Users' IAM policies name these keys, and so do the instances that are running.
const PREFIX: &str = "fleetfit:";
pub(super) const FLEET: &str = "fleetfit:fleet";
const POOL: &str = "fleetfit:pool";
const VM: &str = "fleetfit:vm";
/// EC2 allows 50, less the three above and `Name`.
const MAX_CUSTOM: usize = 46;

/// What an instance's tags claim. A missing tag is empty.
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

    /// Every tag of a launch. Custom ones can replace `Name`, and no other.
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

/// The error is the rest of a sentence about the custom tags.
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
