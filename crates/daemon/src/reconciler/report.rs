//! What a reconciler knows that operators should, and that is not worth storing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fleetfit_core::{Failure, Name};
use fleetfit_provider::{Error, Instance};
use parking_lot::Mutex;

use crate::Clock;

/// By pool.
pub(crate) type Reports = Arc<Mutex<BTreeMap<Name, Arc<Report>>>>;

pub(crate) struct Report {
    clock: Clock,
    findings: Mutex<Findings>,
    /// The VM id and provider id of each stranger that an operator has said to stop. After a restart,
    /// one that is still there is reported again.
    condemned: Mutex<BTreeSet<(Name, Name)>>,
}

#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// `None` if the last listing succeeded.
    pub(crate) list_failure: Option<Failure>,
    /// `None` if the last termination succeeded.
    pub(crate) stop_failure: Option<Failure>,
    pub(crate) strangers: Arc<[Instance]>,
}

impl Report {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, findings: Mutex::default(), condemned: Mutex::default() }
    }

    pub(crate) fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    /// Has a stranger stopped after the next listing.
    pub(crate) fn condemn(&self, stranger: &Instance) {
        self.condemned.lock().insert((stranger.vm_id.clone(), stranger.provider_id.clone()));
    }

    pub(super) fn is_condemned(&self, instance: &Instance) -> bool {
        self.condemned.lock().contains(&(instance.vm_id.clone(), instance.provider_id.clone()))
    }

    pub(super) fn set_strangers(&self, strangers: Vec<Instance>) {
        let mut findings = self.findings.lock();
        if strangers.len() > findings.strangers.len() {
            tracing::warn!(
                count = strangers.len(),
                "some VMs carry this fleet's id but are not in its history; they are kept, and `fleetfit status` lists them"
            );
        }
        findings.strangers = strangers.into();
    }

    pub(super) fn listed(&self, error: Option<&Error>) {
        self.note(&mut self.findings.lock().list_failure, error);
    }

    pub(super) fn stopped(&self, error: Option<&Error>) {
        self.note(&mut self.findings.lock().stop_failure, error);
    }

    fn note(&self, failure: &mut Option<Failure>, error: Option<&Error>) {
        let count = failure.as_ref().map_or(0, |failure| failure.count) + 1;
        *failure = error.map(|error| Failure {
            reason: Name::new(&error.message),
            at: self.clock.now(),
            count,
        });
    }
}
