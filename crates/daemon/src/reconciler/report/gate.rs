//! The *gate* pauses launches while a new VM could not be found or could not be stopped, since such a VM would be
//! billed with nothing to end it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleetfit_core::{Name, StrayId};
use fleetfit_provider::Error;
use tokio::time::Instant;

use crate::latest::Latest;

/// At start-up, how long launches wait to learn whether the right to terminate is denied.
const FIRST_ANSWERS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Gate(Latest<State>);

#[derive(Default)]
struct State {
    /// Whether enough is known about the instances that existed at start-up. `None` until a first listing has been
    /// tried.
    has_looked: Option<bool>,
    /// Why a new VM could not be found, which makes the reconciler *blind*. `None` if it could.
    blind: Option<Name>,
    /// The instances that still exist because the right to terminate them was denied, each with the error.
    denied: BTreeMap<StrayId, Name>,
    /// The instances that an earlier run failed to stop, perhaps because it was denied, and until when launches wait
    /// for the outcome of terminating them. `None` until those instances are known.
    inherited: Option<(BTreeSet<StrayId>, Instant)>,
}

impl State {
    fn is_open(&self) -> bool {
        let has_heard = self
            .inherited
            .as_ref()
            .is_some_and(|(left, until)| left.is_empty() || *until <= Instant::now());
        self.has_looked == Some(true) && has_heard && self.blind.is_none() && self.denied.is_empty()
    }
}

impl Gate {
    pub(crate) fn is_open(&self) -> bool {
        self.0.with(|state| state.is_open())
    }

    pub(crate) fn is_blind(&self) -> bool {
        self.0.with(|state| state.blind.is_some())
    }

    pub(crate) async fn opened(&self) {
        self.0.wait_for(|state| state.is_open().then_some(())).await;
    }

    /// Why launches are paused. `None` if they are not, or if they only wait for the first answers after start-up.
    pub(crate) fn reason(&self) -> Option<String> {
        self.0.with(|state| match (&state.blind, state.denied.values().next()) {
            (Some(cause), _) => Some(format!("a new VM could not be found: {cause}")),
            (_, Some(cause)) => Some(format!("a new VM could not be stopped: {cause}")),
            _ if state.has_looked == Some(false) => {
                Some("no listing has shown what the restored backup lacks".into())
            }
            _ => None,
        })
    }

    pub(crate) fn set_blind(&self, error: Option<&Error>) {
        self.0.update(|state| state.blind = error.map(|error| Name::new(&error.message)));
    }

    pub(crate) fn looked(&self, is_enough: bool) {
        if self.0.with(|state| state.has_looked < Some(is_enough)) {
            self.0.update(|state| state.has_looked = Some(is_enough));
        }
    }

    pub(crate) fn await_terminations(&self, instances: BTreeSet<StrayId>) {
        self.0.update(|state| state.inherited = Some((instances, Instant::now() + FIRST_ANSWERS)));
    }

    /// Records the outcome of a termination. Call it again with no error once the instance is gone.
    pub(crate) fn terminated(&self, id: &StrayId, error: Option<&Error>, is_denied: bool) {
        let opened = self.0.with(|state| {
            let was_open = state.is_open();
            if let Some((left, _)) = &mut state.inherited {
                if error.is_some() { _ = left.remove(id) } else { left.clear() }
            }
            match error.filter(|_| is_denied) {
                Some(denial) => state.denied.insert(id.clone(), Name::new(&denial.message)),
                None => state.denied.remove(id),
            };
            !was_open && state.is_open()
        });
        if opened {
            self.0.update(|_| ());
        }
    }
}
