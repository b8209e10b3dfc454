//! Follows one instance whose id is known. It uses listings, and asks by id when a listing does not show the instance.

use fleetfit_core::{Name, StrayId, Timestamp, Vm, VmId};
use fleetfit_provider::{Instance, InstanceState, Sighting};
use tokio::time::Instant;

use crate::reconciler::Shared;
use crate::reconciler::listing::Absence;

/// How many checks in a row must miss a VM before it counts as lost, however far apart they are.
const MISSES_FOR_A_LOSS: u32 = 3;
/// If a listing is empty while the pool has at least this many ready VMs, the listing is probably wrong. The wait
/// before those VMs count as lost is then `DOUBT` times as long.
const SUSPICIOUS_LOSSES: usize = 3;
const DOUBT: u32 = 4;

pub(crate) struct Watch {
    pub(crate) id: StrayId,
    vm: Option<VmId>,
    /// When the last listing that was checked began. With `None`, the next check accepts any listing.
    pub(crate) looked: Option<Instant>,
    /// Until this time, the instance may be too new for the provider to show it.
    visible: Option<Instant>,
    /// Whether a listing has shown the instance, so that its absence from a later one means something.
    listed: bool,
    pub(crate) absence: Absence,
    /// Whether the last listing was empty, though the pool has several ready VMs.
    all_missing: bool,
    /// Whether the last listing failed.
    pub(crate) unlistable: bool,
}

pub(crate) enum Evidence {
    Listed(Instance),
    /// The instance was found by its id. If it is stopping, the text says why.
    Found(Instance, Name),
    /// The provider says that the instance is gone, and perhaps why.
    Gone(Name),
    /// A listing lacks the instance, and the provider cannot be asked by id.
    Unlisted,
    /// The provider does not know the instance's id.
    Unknown,
    /// The calls failed, so nothing was learned.
    Nothing,
}

/// The ids of a VM's instance. `None` unless the instance is known to exist.
pub(crate) fn instance_of(vm: &Vm) -> Option<StrayId> {
    Some(StrayId { vm_id: vm.id.to_string().into(), provider_id: vm.provider_id()?.clone() })
}

impl Watch {
    /// Starts following an instance. `launched` is when it was launched, or `None` if it is known from a listing.
    pub(crate) fn new(
        shared: &Shared,
        id: StrayId,
        launched: Option<Timestamp>,
        looked: Option<Instant>,
    ) -> Self {
        let visible = launched.map(|at| at + shared.calls.tuning.visibility_timeout);
        let visible =
            visible.filter(|at| *at > shared.engine.clock.now()).map(|at| shared.instant(at));
        let (vm, absence) = (id.vm_id.parse().ok(), Absence::default());
        Self {
            id,
            vm,
            looked,
            visible,
            listed: false,
            absence,
            all_missing: false,
            unlistable: false,
        }
    }

    /// Waits for the next listing, and returns what is then known about the instance. With `curious`, an instance that
    /// is listed as stopping is also looked up by id, to learn why.
    pub(crate) async fn look(&mut self, shared: &Shared, curious: bool) -> Evidence {
        let listing = shared.listings.next(&mut self.looked).await;
        let shown = listing.find(self.vm, &self.id.provider_id).cloned();
        self.listed |= shown.is_some();
        let evidence = match shown {
            Some(instance) if !curious || instance.state != InstanceState::Stopping => {
                Evidence::Listed(instance)
            }
            shown => match (shared.calls.find(&self.id).await, shown) {
                (Ok(Sighting::Present(instance, reason)), _) => Evidence::Found(instance, reason),
                (Ok(Sighting::Gone(reason)), _) => Evidence::Gone(reason),
                (_, Some(instance)) => Evidence::Listed(instance),
                (Ok(Sighting::Absent), _) => Evidence::Unknown,
                (Ok(_), _) if listing.succeeded => Evidence::Unlisted,
                _ => Evidence::Nothing,
            },
        };
        match evidence {
            Evidence::Unlisted | Evidence::Unknown => self.absence.extend(&listing),
            Evidence::Nothing => {}
            _ => self.absence = Absence::default(),
        }
        self.unlistable = !listing.succeeded;
        self.all_missing = listing.succeeded
            && listing.is_empty()
            && shared.ready.lock().len() >= SUSPICIOUS_LOSSES;
        evidence
    }

    pub(crate) fn is_in_latest(&self, shared: &Shared) -> bool {
        let latest = shared.listings.latest();
        latest.is_some_and(|listing| listing.find(self.vm, &self.id.provider_id).is_some())
    }

    /// Whether the provider would have shown the instance by now, if it existed.
    pub(crate) fn should_show(&self) -> bool {
        self.listed || self.looked >= self.visible
    }

    /// Whether the instance has been missing for long enough to count as lost.
    pub(crate) fn is_lost(&self, shared: &Shared) -> bool {
        let patience = shared.calls.tuning.lost_after * if self.all_missing { DOUBT } else { 1 };
        self.absence.looks >= MISSES_FOR_A_LOSS
            && self.absence.span >= patience
            && self.looked >= self.visible
    }
}
