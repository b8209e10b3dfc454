//! What a reconciler knows that operators should see. It is kept only in memory.

mod gate;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Failure, Name, StrayId};
use fleetfit_provider::Error;
use parking_lot::Mutex;

use crate::Clock;
use gate::Gate;

/// Each pool's report, by the pool's name.
pub(crate) type Reports = Arc<Mutex<BTreeMap<Name, Arc<Report>>>>;

pub(crate) struct Report {
    clock: Clock,
    findings: Mutex<Findings>,
    /// The instances whose last termination failed.
    unstoppable: Mutex<BTreeMap<StrayId, Failure>>,
    pub(super) gate: Gate,
}

#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// Why the last listing failed. `None` if it succeeded.
    pub(crate) list_failure: Option<Failure>,
    /// The failure of the instance that has failed to stop most often. `None` if no termination is failing.
    pub(crate) stop_failure: Option<Failure>,
    /// Set while most VMs fail their health probes, and the daemon's own network is suspected.
    pub(crate) probe_failure: Option<Failure>,
    /// Why nothing is being launched. `None` if launches go ahead.
    pub(crate) launch_pause: Option<String>,
    /// A warning that the credentials will expire, if they will.
    pub(crate) credentials_warning: Option<String>,
    /// How many listings have been compared with the fleet.
    pub(crate) listings: u64,
}

impl Report {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            clock,
            findings: Mutex::default(),
            unstoppable: Mutex::default(),
            gate: Gate::default(),
        }
    }

    pub(crate) fn findings(&self) -> Findings {
        let stop_failure = self.unstoppable.lock().values().max_by_key(|it| it.count).cloned();
        Findings { stop_failure, launch_pause: self.gate.reason(), ..self.findings.lock().clone() }
    }

    pub(super) fn listed(&self, error: Option<&Error>) {
        self.note(&mut self.findings.lock().list_failure, error.map(|error| &*error.message));
    }

    pub(super) fn warn_of_credentials(&self, warning: Option<String>) {
        let known = &mut self.findings.lock().credentials_warning;
        if let (Some(warning), None) = (&warning, &known) {
            tracing::warn!("{warning}");
        }
        *known = warning;
    }

    pub(super) fn reviewed(&self) {
        self.findings.lock().listings += 1;
    }

    pub(super) fn stopped(&self, id: &StrayId, error: Option<&Error>) {
        let mut unstoppable = self.unstoppable.lock();
        let mut failure = unstoppable.remove(id);
        self.note(&mut failure, error.map(|error| format!("{}: {error}", id.vm_id)).as_deref());
        unstoppable.extend(failure.map(|failure| (id.clone(), failure)));
    }

    pub(super) fn probed(&self, suspicion: Option<String>) {
        let failure = &mut self.findings.lock().probe_failure;
        if let (Some(suspicion), None) = (&suspicion, &failure) {
            tracing::warn!("{suspicion}");
        }
        self.note(failure, suspicion.as_deref());
    }

    fn note(&self, failure: &mut Option<Failure>, reason: Option<&str>) {
        let count = failure.as_ref().map_or(0, |failure| failure.count) + 1;
        *failure =
            reason.map(|reason| Failure { reason: reason.into(), at: self.clock.now(), count });
    }
}
