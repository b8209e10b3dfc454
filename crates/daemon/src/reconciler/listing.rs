//! What the provider last showed.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, VmId};
use fleetfit_provider::{Instance, InstanceState};
use tokio::time::{Instant, sleep};

use super::Calls;
use crate::latest::Latest;

/// The pause between listings is at least this for each VM, which bounds their share of the CPU.
const PAUSE_PER_VM: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct Listings(Latest<Option<Arc<Listing>>>);

/// One listing that succeeded. A failed one is evidence of nothing, and is never published.
pub(super) struct Listing {
    /// Counts from 1.
    pub(super) number: u64,
    /// It says nothing of what happened after this.
    pub(super) began: Instant,
    /// Sorted by VM id. `None` is for an id that no fleet could have made.
    pub(super) instances: Vec<(Option<VmId>, Instance)>,
}

impl Listings {
    pub(super) async fn poll(&self, calls: &Calls) {
        let (mut number, mut failures) = (0, 0);
        loop {
            let began = Instant::now();
            let pause = match calls.list().await {
                Ok(instances) => {
                    (number, failures) = (number + 1, 0);
                    let pause = PAUSE_PER_VM * instances.len() as u32;
                    let listing = Listing::new(number, began, instances).await;
                    self.0.update(|latest| *latest = Some(Arc::new(listing)));
                    pause
                }
                Err(_) => {
                    failures += 1;
                    // One failure in a row costs no extra wait, and a short interval stays short.
                    calls.backoff(failures).min(calls.tuning.poll_interval * failures)
                }
            };
            sleep(pause.max(calls.tuning.poll_interval)).await;
        }
    }

    /// The newest listing with a number above this.
    pub(super) async fn after(&self, number: u64) -> Arc<Listing> {
        self.0.wait_for(|latest| latest.clone().filter(|listing| listing.number > number)).await
    }

    /// The newest listing that began after `moment`, which then moves on to that beginning.
    pub(super) async fn next(&self, moment: &mut Instant) -> Arc<Listing> {
        let since = *moment;
        let listing = self.0.wait_for(|latest| latest.clone().filter(|l| l.began > since)).await;
        *moment = listing.began;
        listing
    }
}

impl Listing {
    async fn new(number: u64, began: Instant, listed: Vec<Instance>) -> Self {
        let mut instances = Vec::with_capacity(listed.len());
        for instance in listed {
            instances.push((instance.vm_id.parse().ok(), instance));
            tokio::task::coop::consume_budget().await;
        }
        instances.sort_unstable_by_key(|(id, _)| *id);
        Self { number, began, instances }
    }

    /// More than one means that a launch was repeated.
    fn of(&self, id: VmId) -> impl Iterator<Item = &Instance> {
        let first = self.instances.partition_point(|(own, _)| *own < Some(id));
        self.instances[first..].iter().take_while(move |(own, _)| *own == Some(id)).map(|(_, i)| i)
    }

    /// The instance to keep for a VM that has none recorded.
    pub(super) fn best_of(&self, id: VmId) -> Option<&Instance> {
        self.of(id).min_by_key(|instance| instance.state == InstanceState::Stopping)
    }

    pub(super) fn find(&self, id: VmId, provider_id: &Name) -> Option<&Instance> {
        self.of(id).find(|instance| instance.provider_id == *provider_id)
    }
}

/// An unbroken run of listings that did not show a VM.
#[derive(Clone, Copy, Default)]
pub(super) struct Absence {
    pub(super) listings: u32,
    pub(super) span: Duration,
    since: Option<Instant>,
}

impl Absence {
    pub(super) fn note(&mut self, listing: &Listing, shown: bool) {
        if shown {
            *self = Self::default();
        } else {
            self.listings += 1;
            self.span = listing.began - *self.since.get_or_insert(listing.began);
        }
    }
}
