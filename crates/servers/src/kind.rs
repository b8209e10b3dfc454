//! One kind of server, as the roster stores it.
//!
//! Add a field only at the end of a struct and with `#[serde(default)]`, as for all stored types.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_tasks::{Request, SharedInputs};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Kind {
    pub(crate) pools: Vec<Name>,
    pub(crate) ready: u32,
    pub(crate) ready_timeout: Duration,
    pub(crate) idle_after: Option<Duration>,
    pub(crate) max_session: Option<Duration>,
    /// The newest build that can be started. `None` if there has been none yet.
    pub(crate) build: Option<Arc<Build>>,
    /// Why the build of the settings cannot be started yet, such as that its files are not in the store.
    pub(crate) obstacle: Option<String>,
    /// Empty if it has none.
    #[serde(default)]
    pub(crate) team: Name,
}

/// All that decides what a server runs. Servers whose builds have the same id are alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Build {
    pub(crate) id: u64,
    /// For each server's task. It names no pool.
    pub(crate) request: Request,
}

impl Build {
    /// The request has the fingerprint of its files, and so stands for them, but does not say yet where they are stored.
    pub(crate) fn new(request: Request) -> Self {
        let bytes = rmp_serde::to_vec(&request).expect("a request encodes into memory");
        Self { id: fingerprint(&bytes), request }
    }

    pub(crate) fn inputs(&self) -> Option<&SharedInputs> {
        self.request.warm.as_ref()?.inputs.as_ref()
    }

    pub(crate) fn with_inputs(mut self, inputs: SharedInputs) -> Self {
        self.request.warm.get_or_insert_default().inputs = Some(inputs);
        self
    }
}

/// A number that stands for these bytes, and is the same in every release.
pub(crate) fn fingerprint(bytes: &[u8]) -> u64 {
    fleetfit_provider::fingerprint([("bytes", bytes)])
}
