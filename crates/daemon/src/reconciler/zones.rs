//! What recent launches of each VM type say about where, and how soon, to try the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_provider::Provider;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::pace::Brake;

pub(super) struct Zones {
    provider: Arc<dyn Provider>,
    retry_after: Duration,
    /// When each pair of a type and a zone last ran out.
    ran_out: Mutex<BTreeMap<(Name, Name), Instant>>,
    brakes: Mutex<BTreeMap<Name, Arc<Brakes>>>,
}

/// They are apart because a bad image makes launches succeed and starts fail.
#[derive(Default)]
pub(super) struct Brakes {
    /// Comes off when a launch is accepted.
    pub(super) launches: Brake,
    /// Comes off when a VM becomes ready.
    pub(super) starts: Brake,
}

impl Zones {
    pub(super) fn new(provider: Arc<dyn Provider>, retry_after: Duration) -> Self {
        Self { provider, retry_after, ran_out: Mutex::default(), brakes: Mutex::default() }
    }

    /// In order of preference. A provider without zones has one, with an empty name.
    fn names(&self) -> Vec<Name> {
        let mut names = self.provider.zones();
        names.resize(names.len().max(1), Name::default());
        names
    }

    /// The first zone that has not run out lately, or else the one that did so longest ago.
    pub(super) fn pick(&self, vm_type: &Name) -> Name {
        let zone = self.names().into_iter().min_by_key(|zone| self.ran_out_at(vm_type, zone));
        zone.expect("there is a zone")
    }

    /// Returns whether every zone has now run out of the type.
    pub(super) fn run_out(&self, vm_type: &Name, zone: &Name) -> bool {
        self.ran_out.lock().insert((vm_type.clone(), zone.clone()), Instant::now());
        self.is_sold_out(vm_type)
    }

    pub(super) fn restock(&self, vm_type: &Name, zone: &Name) {
        self.ran_out.lock().remove(&(vm_type.clone(), zone.clone()));
    }

    pub(super) fn is_sold_out(&self, vm_type: &Name) -> bool {
        self.names().iter().all(|zone| self.ran_out_at(vm_type, zone).is_some())
    }

    pub(super) fn brakes(&self, vm_type: &Name) -> Arc<Brakes> {
        self.brakes.lock().entry(vm_type.clone()).or_default().clone()
    }

    fn ran_out_at(&self, vm_type: &Name, zone: &Name) -> Option<Instant> {
        let at = self.ran_out.lock().get(&(vm_type.clone(), zone.clone())).copied();
        at.filter(|at| at.elapsed() < self.retry_after)
    }
}
