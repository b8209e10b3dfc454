//! Makes a pool's VMs at the provider match the fleet's. It decides nothing about jobs.
//!
//! One task lists the provider's VMs. One task for each VM that is starting or stopping takes it
//! to its next steady state. The supervisor in this file starts those tasks, and reviews each
//! listing for VMs that are missing or unwanted. All of them work from committed records alone,
//! so recovery is just their ordinary first round.

mod calls;
mod launch;
mod listing;
mod pace;
mod report;
mod review;
mod stop;
mod tender;
mod zones;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Vm, VmId, VmState};
use fleetfit_provider::Scope;
use rand::rngs::StdRng;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::{Engine, PoolRuntime, Unavailable};
use calls::Calls;
use listing::{Absence, Listings};
pub(crate) use report::{Findings, Report, Reports};
use review::Sweeper;
use tender::Tender;
use zones::Zones;

/// What all of a pool's tasks use.
struct Shared {
    engine: Engine,
    calls: Calls,
    listings: Listings,
    zones: Zones,
    report: Arc<Report>,
}

struct Supervisor {
    shared: Arc<Shared>,
    /// The committed records of the VMs that have not ended.
    vms: BTreeMap<VmId, Tracked>,
    tenders: JoinSet<VmId>,
    sweeper: Sweeper,
}

struct Tracked {
    vm: Arc<Vm>,
    absence: Absence,
    /// Tells its tender that it has closed. `None` if it has no tender.
    closed: Option<CancellationToken>,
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
        zones: Zones::new(pool.provider.clone(), pool.tuning.capacity_retry),
        calls: Calls::new(pool, scope, report.clone(), engine.metrics.clone(), rng),
        engine,
        listings: Listings::default(),
        report: report.clone(),
    });
    let (vms, tenders, sweeper) = Default::default();
    let supervisor = Supervisor { shared: shared.clone(), vms, tenders, sweeper };
    let run = async move {
        // The supervisor ends only when the engine has, and the engine's owner reports why.
        tokio::select! {
            biased;
            _ = supervisor.run() => {}
            () = shared.listings.poll(&shared.calls) => {}
        }
    };
    (report, AbortOnDropHandle::new(tokio::spawn(run.instrument(span))))
}

impl Supervisor {
    async fn run(mut self) -> Result<(), Unavailable> {
        let (shared, pool) = (self.shared.clone(), self.shared.calls.scope.pool.clone());
        let (mailbox, vms) = (shared.engine)
            .run(move |turn| (turn.follow(pool.clone()), turn.fleet.vm_records(&pool)))
            .await?;
        vms.into_iter().for_each(|vm| self.track(vm));
        let mut reviewed = 0;
        loop {
            // A listing is compared with the newest records, and a stream of changes cannot starve it.
            let changed = mailbox.with(std::mem::take);
            changed.into_values().for_each(|vm| self.track(vm));
            tokio::select! {
                biased;
                listing = shared.listings.after(reviewed) => {
                    reviewed = listing.number;
                    self.review(&listing).await?;
                }
                Some(done) = self.tenders.join_next() => self.tender_ended(done.expect("a tender does not panic")),
                () = mailbox.wait_for(|changed| (!changed.is_empty()).then_some(())) => {}
            }
        }
    }

    fn track(&mut self, vm: Arc<Vm>) {
        let id = vm.id;
        let fresh = || Tracked { vm: vm.clone(), absence: Absence::default(), closed: None };
        let tracked = self.vms.entry(id).or_insert_with(fresh);
        tracked.vm = vm;
        let state = tracked.vm.state;
        if tracked.closed.is_none() && matches!(state, VmState::Starting | VmState::Stopping) {
            let closed = tracked.closed.insert(CancellationToken::new()).clone();
            let tender = Tender::new(self.shared.clone(), id, closed);
            self.tenders.spawn(tender.run().in_current_span());
        }
        if let Some(closed) = tracked.closed.as_ref().filter(|_| !state.is_open()) {
            closed.cancel();
        }
        if state.has_ended() {
            self.vms.remove(&id);
        }
    }

    /// The VM may have closed just as its tender saw it ready and left.
    fn tender_ended(&mut self, id: VmId) {
        if let Some(tracked) = self.vms.get_mut(&id) {
            tracked.closed = None;
            let vm = tracked.vm.clone();
            self.track(vm);
        }
    }
}
