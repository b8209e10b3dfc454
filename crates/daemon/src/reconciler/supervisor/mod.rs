//! Follows the fleet's committed records, and starts a task for each VM and each stray that needs one.

mod review;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Stray, StrayId, Vm, VmId, VmState};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::Instrument;

use super::Shared;
use super::instance::{stop, watch};
use super::vm_task::VmTask;
use crate::Unavailable;
use crate::engine::Changes;
use crate::latest::Latest;

pub(super) struct Supervisor {
    shared: Arc<Shared>,
    /// The VMs that have not ended.
    vms: BTreeMap<VmId, Tracked>,
    vm_tasks: JoinSet<VmId>,
    /// Each stray's committed record, shared with its task.
    strays: BTreeMap<StrayId, Arc<Latest<Arc<Stray>>>>,
    stray_tasks: JoinSet<()>,
    /// When each recently departed instance was seen to be gone. A listing that began earlier may still show it.
    departed: BTreeMap<StrayId, Instant>,
    /// The last VM that was looked up by id because listings are failing. With `None`, the next round starts at the
    /// first VM.
    asked: Option<VmId>,
}

struct Tracked {
    vm: Arc<Vm>,
    /// Passes new records of the VM on to its task. `None` if the VM has no task.
    task: Option<Arc<Latest<Arc<Vm>>>>,
}

impl Supervisor {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let (vms, vm_tasks, strays, stray_tasks, departed, asked) = Default::default();
        Self { shared, vms, vm_tasks, strays, stray_tasks, departed, asked }
    }

    pub(super) async fn run(mut self) -> Result<(), Unavailable> {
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
            // Take the changes before each wait. A listing is then compared with the newest records, and a stream of
            // changes cannot starve it.
            let Changes { vms, strays } = mailbox.with(std::mem::take);
            vms.into_values().for_each(|vm| self.track(vm));
            strays.into_iter().for_each(|(id, stray)| self.track_stray(id, stray));
            tokio::select! {
                biased;
                listing = shared.listings.after(reviewed) => {
                    reviewed = listing.number;
                    self.review(&listing).await?;
                }
                Some(done) = self.vm_tasks.join_next() => self.task_ended(done.expect("a task does not panic")),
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
        let tracked = self.vms.entry(id).or_insert_with(|| Tracked { vm: vm.clone(), task: None });
        tracked.vm = vm.clone();
        match &tracked.task {
            Some(task) => task.update(|record| *record = vm.clone()),
            None if matches!(state, VmState::Starting | VmState::Stopping) => {
                self.start_task(id, false)
            }
            None => {}
        }
        if state.has_ended() {
            self.vms.remove(&id);
            self.departed.extend(watch::instance_of(&vm).map(|id| (id, Instant::now())));
        }
    }

    /// Starts a task for a VM, unless it has one. `missed` says that the VM is ready, but the last listing did not show
    /// it running.
    fn start_task(&mut self, id: VmId, missed: bool) {
        if let Some(tracked) = self.vms.get_mut(&id).filter(|tracked| tracked.task.is_none()) {
            let record = tracked.task.insert(Arc::new(Latest::new(tracked.vm.clone()))).clone();
            let task = VmTask::new(self.shared.clone(), id, record, missed);
            self.vm_tasks.spawn(task.run().in_current_span());
        }
    }

    /// Checks a VM again when its task ends, since the VM may have closed just as the task saw it ready and returned.
    fn task_ended(&mut self, id: VmId) {
        if let Some(tracked) = self.vms.get_mut(&id) {
            tracked.task = None;
            let vm = tracked.vm.clone();
            self.track(vm);
        }
    }

    /// Updates a stray's record, and starts a task for a new stray. A task never needs cancelling, since only a stray's
    /// own task reports it gone.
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
                    .spawn(stop::follow_stray(self.shared.clone(), record).in_current_span());
            }
        }
    }
}
