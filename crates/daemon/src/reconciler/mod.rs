//! Makes a pool's VMs at the provider match the fleet's. It decides nothing: the core says what to
//! launch and where, and this paces the calls, makes them, and reports what it sees.
//!
//! One task lists the provider's VMs, two read its notices and prices, and one probes the VMs. One task
//! for each VM that is starting, stopping or missing takes it to its next steady state, and one for
//! each stray sees it gone. The supervisor in this file starts those. All of them work from
//! committed records alone, so recovery is just their ordinary first round.

mod account;
mod boot;
mod calls;
mod gate;
mod health;
mod launch;
mod listing;
mod notices;
mod pace;
mod prices;
mod report;
mod review;
mod settle;
mod stop;
mod tender;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Stray, StrayId, Timestamp, Vm, VmId, VmState};
use fleetfit_provider::Scope;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::engine::Changes;
use crate::latest::Latest;
use crate::{Engine, PoolRuntime, Unavailable};
use calls::Calls;
use listing::Listings;
pub(crate) use report::{Findings, Report, Reports};
use tender::Tender;

/// What all of a pool's tasks use.
struct Shared {
    engine: Engine,
    calls: Calls,
    listings: Listings,
    report: Arc<Report>,
    /// The committed records of the VMs that are ready.
    ready: Mutex<BTreeMap<VmId, Arc<Vm>>>,
}

struct Supervisor {
    shared: Arc<Shared>,
    /// The VMs that have not ended.
    vms: BTreeMap<VmId, Tracked>,
    tenders: JoinSet<VmId>,
    /// Each stray's committed record, shared with its task.
    strays: BTreeMap<StrayId, Arc<Latest<Arc<Stray>>>>,
    stray_tasks: JoinSet<()>,
    /// When instances were lately seen gone. A listing from before then may still show them.
    departed: BTreeMap<StrayId, Instant>,
    /// The last VM that was asked about for want of a listing. `None` starts from the first.
    asked: Option<VmId>,
}

struct Tracked {
    vm: Arc<Vm>,
    /// Passes the record on to its tender. `None` if it has no tender.
    tender: Option<Arc<Latest<Arc<Vm>>>>,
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
    let (vms, tenders, strays, stray_tasks, departed, asked) = Default::default();
    let supervisor =
        Supervisor { shared: shared.clone(), vms, tenders, strays, stray_tasks, departed, asked };
    // These end only when the engine has, and the engine's owner reports why.
    let run = async move {
        if account::establish(&shared).await.is_ok() {
            tokio::select! {
                biased;
                _ = supervisor.run() => {}
                () = listing::poll(&shared) => {}
                _ = notices::follow(&shared) => {}
                _ = prices::follow(&shared) => {}
                _ = health::patrol(&shared) => {}
            }
        }
    };
    (report, AbortOnDropHandle::new(tokio::spawn(run.instrument(span))))
}

impl Shared {
    /// A time of the fleet's on tokio's clock. One that has passed is now.
    fn instant(&self, time: Timestamp) -> Instant {
        Instant::now() + (time - self.engine.clock.now())
    }
}

impl Supervisor {
    async fn run(mut self) -> Result<(), Unavailable> {
        let (shared, pool) = (self.shared.clone(), self.shared.calls.scope.pool.clone());
        let mailbox = shared.engine.run(move |turn| turn.follow(pool)).await?;
        shared.report.gate.await_terminations(mailbox.with(|first| {
            let stopping = first.vms.values().filter(|vm| vm.state == VmState::Stopping);
            let strays = first.strays.values().flatten().filter(|stray| !stray.is_kept());
            stopping
                .filter_map(|vm| watch::instance_of(vm))
                .chain(strays.map(|it| it.id.clone()))
                .collect()
        }));
        let mut reviewed = 0;
        loop {
            // A listing is compared with the newest records, and a stream of changes cannot starve it.
            let Changes { vms, strays } = mailbox.with(std::mem::take);
            vms.into_values().for_each(|vm| self.track(vm));
            strays.into_iter().for_each(|(id, stray)| self.track_stray(id, stray));
            tokio::select! {
                biased;
                listing = shared.listings.after(reviewed) => {
                    reviewed = listing.number;
                    self.review(&listing).await?;
                }
                Some(done) = self.tenders.join_next() => self.tender_ended(done.expect("a tender does not panic")),
                Some(done) = self.stray_tasks.join_next() => done.expect("a stray's task does not panic"),
                () = mailbox.wait_for(|changes| (!changes.is_empty()).then_some(())) => {}
            }
        }
    }

    fn track(&mut self, vm: Arc<Vm>) {
        let (id, state) = (vm.id, vm.state);
        match state {
            VmState::Ready => self.shared.ready.lock().insert(id, vm.clone()),
            _ => self.shared.ready.lock().remove(&id),
        };
        let tracked =
            self.vms.entry(id).or_insert_with(|| Tracked { vm: vm.clone(), tender: None });
        tracked.vm = vm.clone();
        match &tracked.tender {
            Some(tender) => tender.update(|record| *record = vm.clone()),
            None if matches!(state, VmState::Starting | VmState::Stopping) => self.tend(id, false),
            None => {}
        }
        if state.has_ended() {
            self.vms.remove(&id);
            self.departed.extend(watch::instance_of(&vm).map(|id| (id, Instant::now())));
        }
    }

    /// `missed` says that the last listing did not show the VM as it should.
    fn tend(&mut self, id: VmId, missed: bool) {
        if let Some(tracked) = self.vms.get_mut(&id).filter(|tracked| tracked.tender.is_none()) {
            let record = tracked.tender.insert(Arc::new(Latest::new(tracked.vm.clone()))).clone();
            let tender = Tender::new(self.shared.clone(), id, record, missed);
            self.tenders.spawn(tender.run().in_current_span());
        }
    }

    /// The VM may have closed just as its tender saw it ready and left.
    fn tender_ended(&mut self, id: VmId) {
        if let Some(tracked) = self.vms.get_mut(&id) {
            tracked.tender = None;
            let vm = tracked.vm.clone();
            self.track(vm);
        }
    }

    /// Only a stray's own task reports it gone, so a task never outlives its stray for long.
    fn track_stray(&mut self, id: StrayId, stray: Option<Arc<Stray>>) {
        let Some(stray) = stray else {
            self.strays.remove(&id);
            self.departed.insert(id, Instant::now());
            return;
        };
        match self.strays.get(&id).filter(|known| known.with(|old| old.serial == stray.serial)) {
            Some(record) => record.update(|record| *record = stray),
            None => {
                let record = Arc::new(Latest::new(stray));
                self.strays.insert(id, record.clone());
                self.stray_tasks
                    .spawn(stop::see_off(self.shared.clone(), record).in_current_span());
            }
        }
    }
}
