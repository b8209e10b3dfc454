//! The provider's latest listing of a pool's instances.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, VmId};
use fleetfit_provider::{Instance, InstanceState};
use tokio::time::Instant;

use crate::latest::Latest;

#[derive(Default)]
pub(super) struct Listings(Latest<Option<Arc<Listing>>>);

pub(super) struct Listing {
    /// The listing's sequence number, counted from 1.
    pub(super) number: u64,
    /// When the call began. The listing may miss anything that happened later.
    pub(super) began: Instant,
    /// Whether the call succeeded. A failed listing proves nothing, but still prompts the tasks to ask about their
    /// instances by id.
    pub(super) succeeded: bool,
    instances: Vec<Instance>,
    /// The VM id and the index of each of `instances`, sorted by VM id and provider id. The VM id is `None` if no fleet
    /// could have made it.
    order: Vec<(Option<VmId>, usize)>,
}

impl Listings {
    pub(super) fn publish(&self, listing: Listing) {
        self.0.update(|latest| *latest = Some(Arc::new(listing)));
    }

    pub(super) fn latest(&self) -> Option<Arc<Listing>> {
        self.0.with(|latest| latest.clone())
    }

    /// Waits for a listing whose number is above this, and returns the newest.
    pub(super) async fn after(&self, number: u64) -> Arc<Listing> {
        self.0.wait_for(|latest| latest.clone().filter(|listing| listing.number > number)).await
    }

    /// Waits for a listing that began after `moment`, and sets `moment` to when that listing began.
    pub(super) async fn next(&self, moment: &mut Option<Instant>) -> Arc<Listing> {
        let since = *moment;
        let listing =
            self.0.wait_for(|latest| latest.clone().filter(|l| Some(l.began) > since)).await;
        *moment = Some(listing.began);
        listing
    }
}

impl Listing {
    pub(super) async fn new(
        number: u64,
        began: Instant,
        succeeded: bool,
        instances: Vec<Instance>,
    ) -> Self {
        let mut order = Vec::with_capacity(instances.len());
        for (at, instance) in instances.iter().enumerate() {
            order.push((instance.vm_id.parse().ok(), at));
            tokio::task::coop::consume_budget().await;
        }
        order.sort_unstable_by_key(|&(id, at)| (id, &instances[at].provider_id));
        Self { number, began, succeeded, instances, order }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.instances.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Option<VmId>, &Instance)> {
        self.order.iter().map(|&(id, at)| (id, &self.instances[at]))
    }

    /// The instance to keep for a VM that has none recorded, preferring one that is not stopping. A VM has more than
    /// one if its launch was repeated.
    pub(super) fn best_of(&self, id: VmId) -> Option<&Instance> {
        let first = self.order.partition_point(|(own, _)| *own < Some(id));
        let all = self.order[first..].iter().take_while(|(own, _)| *own == Some(id));
        all.map(|(_, at)| &self.instances[*at])
            .min_by_key(|instance| instance.state == InstanceState::Stopping)
    }

    pub(super) fn find(&self, id: Option<VmId>, provider_id: &Name) -> Option<&Instance> {
        let key = |&(own, at): &(_, usize)| (own, &self.instances[at].provider_id);
        let found = self.order.binary_search_by_key(&(id, provider_id), key).ok()?;
        Some(&self.instances[self.order[found].1])
    }
}

/// How many checks in a row did not find an instance, and the time that they span.
#[derive(Clone, Copy, Default)]
pub(crate) struct Absence {
    pub(super) looks: u32,
    pub(super) span: Duration,
    since: Option<Instant>,
}

impl Absence {
    pub(super) fn extend(&mut self, listing: &Listing) {
        self.looks += 1;
        self.span = listing.began - *self.since.get_or_insert(listing.began);
    }
}
