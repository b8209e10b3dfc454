//! Follows one instance whose id is known: through listings, and by its id where they fall short.

use fleetfit_core::{Name, StrayId, Timestamp, Vm, VmId};
use fleetfit_provider::{Instance, InstanceState, Sighting};
use tokio::time::Instant;

use crate::reconciler::Shared;
use crate::reconciler::listing::Absence;

/// Looks in a row that must miss a VM for it to be lost, however far apart they are.
const MISSES_FOR_A_LOSS: u32 = 3;
/// When this many ready VMs or more all vanish at once, a wrong listing is likelier than a true one,
/// and the wait is `DOUBT` times as long.
const SUSPICIOUS_LOSSES: usize = 3;
const DOUBT: u32 = 4;

pub(crate) struct Watch {
    pub(crate) id: StrayId,
    vm: Option<VmId>,
    /// When the last listing that was looked at began. `None` lets the next look take any.
    pub(crate) looked: Option<Instant>,
    /// Until then it may be too new to be shown.
    visible: Option<Instant>,
    /// Whether a listing has shown it, so that its absence from a later one means something.
    listed: bool,
    pub(crate) absence: Absence,
    /// The last listing was empty, though the pool has several VMs.
    all_missing: bool,
    /// The last listing failed.
    pub(crate) unlistable: bool,
}

pub(crate) enum Evidence {
    Listed(Instance),
    /// Found by its id, with the reason if it is stopping.
    Found(Instance, Name),
    /// The provider says that it is gone, and perhaps why.
    Gone(Name),
    /// A listing lacks it, and the provider cannot be asked by id.
    Unlisted,
    /// The provider does not know its id.
    Unknown,
    /// The calls failed.
    Nothing,
}

/// `None` unless the VM is known to exist.
pub(crate) fn instance_of(vm: &Vm) -> Option<StrayId> {
    Some(StrayId { vm_id: vm.id.to_string().into(), provider_id: vm.provider_id()?.clone() })
}

impl Watch {
    /// `launched` is `None` for an instance that is known from a listing.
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

    /// Waits for the next listing. With `curious`, asks why an instance that it shows is stopping.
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

    /// Whether it would have been shown by now, if it existed.
    pub(crate) fn should_show(&self) -> bool {
        self.listed || self.looked >= self.visible
    }

    /// Whether it has been missing for so long that nobody should count on it.
    pub(crate) fn is_lost(&self, shared: &Shared) -> bool {
        let patience = shared.calls.tuning.lost_after * if self.all_missing { DOUBT } else { 1 };
        self.absence.looks >= MISSES_FOR_A_LOSS
            && self.absence.span >= patience
            && self.looked >= self.visible
    }
}
