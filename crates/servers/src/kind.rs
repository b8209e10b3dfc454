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
    /// The newest build that can be started. `None` until there is one.
    pub(crate) build: Option<Arc<Build>>,
    /// Why the build in the settings cannot be started yet. For example, its files may not be in the store.
    pub(crate) obstacle: Option<String>,
    /// The team that owns this kind's servers. Empty if there is none.
    #[serde(default)]
    pub(crate) team: Name,
}

/// Everything that decides what a server runs. Servers whose builds have the same id are interchangeable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Build {
    pub(crate) id: u64,
    /// The request from which each server's task is made. It names no pool.
    pub(crate) request: Request,
}

impl Build {
    /// Makes a build whose id is a hash of the request. The request has the fingerprint of its files, so the id changes
    /// when they do. It does not yet say where the files are stored, so the id does not depend on that.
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

/// A hash of these bytes that is the same in every release.
pub(crate) fn fingerprint(bytes: &[u8]) -> u64 {
    fleetfit_provider::fingerprint([("bytes", bytes)])
}
