//! Makes a pool's VMs at the provider match the fleet's. It decides nothing: the core says what to
//! launch and where, and this paces the calls, makes them, and reports what it sees.
//!
//! Each folder has one job:
//!
//! - `calls` paces and times out every call to the provider.
//! - `polls` has the tasks that ask the provider again and again: for listings, notices, prices and health.
//! - `supervisor` compares listings with the fleet, and starts a task for each VM or stray that needs one.
//! - `vm_task` takes one VM that is starting, stopping or missing to its next steady state.
//! - `instance` follows and stops one instance, be it a VM's or a stray.
//! - `report` keeps what operators should know, and pauses launches that would be unsafe.
//!
//! All of them work from committed records alone, so recovery is just their ordinary first round.

mod calls;
mod instance;
mod listing;
mod polls;
mod report;
mod supervisor;
mod vm_task;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Timestamp, Vm, VmId};
use fleetfit_provider::Scope;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::{Engine, PoolRuntime};
use calls::Calls;
use listing::Listings;
use polls::{account, health, listings, notices, prices};
pub(crate) use report::{Findings, Report, Reports};
use supervisor::Supervisor;

/// What all of a pool's tasks use.
pub(crate) struct Shared {
    engine: Engine,
    calls: Calls,
    listings: Listings,
    report: Arc<Report>,
    /// The committed records of the VMs that are ready.
    ready: Mutex<BTreeMap<VmId, Arc<Vm>>>,
}

impl Shared {
    /// A time of the fleet's on tokio's clock. One that has passed is now.
    fn instant(&self, time: Timestamp) -> Instant {
        Instant::now() + (time - self.engine.clock.now())
    }
}

pub(crate) fn start(
    engine: Engine,
    pool: PoolRuntime,
    scope: Scope,
    rng: StdRng,
) -> (Arc<Report>, AbortOnDropHandle<()>) {
    let span = tracing::info_span!("reconciler", pool = %scope.pool);
    let report = Arc::new(Report::new(engine.clock));
    let shared = Arc::new(Shared {
        calls: Calls::new(pool, scope, engine.metrics.clone(), rng),
        engine,
        listings: Listings::default(),
        report: report.clone(),
        ready: Mutex::default(),
    });
    // These end only when the engine has, and the engine's owner reports why.
    let run = async move {
        if account::establish(&shared).await.is_ok() {
            tokio::select! {
                biased;
                _ = Supervisor::new(shared.clone()).run() => {}
                () = listings::follow(&shared) => {}
                _ = notices::follow(&shared) => {}
                _ = prices::follow(&shared) => {}
                _ = health::follow(&shared) => {}
            }
        }
    };
    (report, AbortOnDropHandle::new(tokio::spawn(run.instrument(span))))
}
