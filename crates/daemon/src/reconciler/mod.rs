//! The *reconciler* makes a pool's instances at the provider match the fleet's VMs. It decides nothing: the core says
//! what to launch and where, and the reconciler paces the calls, makes them, and reports what it sees.
//!
//! A *stray* is an instance that may be running but is none of the pool's VMs, such as a duplicate or an orphan.
//!
//! Each folder has one job:
//!
//! - `calls` paces and times out every call to the provider.
//! - `polls` has the tasks that poll the provider for listings, notices, prices and health.
//! - `supervisor` compares listings with the fleet, and starts a task for each VM or stray that needs one.
//! - `vm_task` takes one VM that is starting, stopping or missing to its next steady state.
//! - `instance` follows and stops one instance, whether it is a VM's or a stray.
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

/// The state that all the tokio tasks of one pool's reconciler share.
pub(crate) struct Shared {
    engine: Engine,
    calls: Calls,
    listings: Listings,
    report: Arc<Report>,
    /// The committed records of the VMs that are ready.
    ready: Mutex<BTreeMap<VmId, Arc<Vm>>>,
}

impl Shared {
    /// Converts a time of the fleet's to tokio's clock. A time that has passed gives the present.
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
    // These loops end only when the engine has stopped, and the engine's owner reports why.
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
