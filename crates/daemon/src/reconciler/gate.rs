//! No VM is launched that could not then be found or stopped.

use std::collections::BTreeMap;

use fleetfit_core::{Name, StrayId};
use fleetfit_provider::Error;

use crate::latest::Latest;

#[derive(Default)]
pub(super) struct Gate(Latest<State>);

#[derive(Default)]
struct State {
    /// Whether a first listing has been tried.
    has_looked: bool,
    /// Why a new VM could not be found. `None` if it could.
    blind: Option<Name>,
    /// The instances that are still there because the right to terminate was denied, and the denials.
    denied: BTreeMap<StrayId, Name>,
}

impl State {
    fn is_open(&self) -> bool {
        self.has_looked && self.blind.is_none() && self.denied.is_empty()
    }
}

impl Gate {
    pub(super) fn is_open(&self) -> bool {
        self.0.with(|state| state.is_open())
    }

    pub(super) fn is_blind(&self) -> bool {
        self.0.with(|state| state.blind.is_some())
    }

    pub(super) async fn opened(&self) {
        self.0.wait_for(|state| state.is_open().then_some(())).await;
    }

    /// Why nothing may be launched, if that is so for a reason.
    pub(super) fn reason(&self) -> Option<String> {
        self.0.with(|state| match (&state.blind, state.denied.values().next()) {
            (Some(cause), _) => Some(format!("a new VM could not be found: {cause}")),
            (_, Some(cause)) => Some(format!("a new VM could not be stopped: {cause}")),
            _ => None,
        })
    }

    pub(super) fn set_blind(&self, error: Option<&Error>) {
        self.0.update(|state| {
            (state.has_looked, state.blind) = (true, error.map(|error| Name::new(&error.message)));
        });
    }

    /// `denial` is `None` once the instance is gone, or its termination is no longer denied.
    pub(super) fn set_denied(&self, id: &StrayId, denial: Option<&Error>) {
        match denial {
            Some(error) => {
                _ = self.0.with(|state| state.denied.insert(id.clone(), Name::new(&error.message)))
            }
            None if self.0.with(|state| state.denied.remove(id).is_some()) => self.0.update(|_| ()),
            None => {}
        }
    }
}
