//! Compares a listing with the fleet: VMs that have gone, and instances that should not exist.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Name, Ownership, VmId};
use fleetfit_provider::{Instance, InstanceState};
use tokio::task::JoinSet;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;
use tracing::Instrument;

use super::listing::Listing;
use super::{Shared, Supervisor};
use crate::Unavailable;

/// Listings in a row that must miss a VM, however far apart they are.
const MISSES_FOR_A_LOSS: u32 = 3;
/// When this many VMs or more all vanish at once, a wrong listing is likelier than a true one,
/// and the wait is `DOUBT` times as long.
const SUSPICIOUS_LOSSES: usize = 3;
const DOUBT: u32 = 4;
/// Losses reported in one turn, so that callers get theirs in between.
const LOSSES_AT_ONCE: usize = 64;

impl Supervisor {
    pub(super) async fn review(&mut self, listing: &Listing) -> Result<(), Unavailable> {
        for losses in self.find_losses(listing).await.chunks(LOSSES_AT_ONCE) {
            let losses = losses.to_vec();
            (self.shared.engine)
                .run(move |turn| {
                    for (id, reason) in losses {
                        // If it has closed meanwhile, its own tender must see it gone.
                        if matches!(turn.fleet.ownership(id), Ownership::Live(vm) if vm.state.is_open()) {
                            tracing::warn!(vm = %id, reason, "a VM is lost");
                            turn.fleet.vm_gone(id, reason, turn.now);
                        }
                    }
                })
                .await?;
        }
        self.sweep(listing).await
    }

    async fn find_losses(&mut self, listing: &Listing) -> Vec<(VmId, &'static str)> {
        let (tuning, now) = (&self.shared.calls.tuning, self.shared.engine.clock.now());
        let doubtful = listing.instances.is_empty() && self.vms.len() >= SUSPICIOUS_LOSSES;
        let patience = tuning.lost_after * if doubtful { DOUBT } else { 1 };
        let listing_age = listing.began.elapsed();
        let mut losses = Vec::new();
        for (id, tracked) in &mut self.vms {
            consume_budget().await;
            let vm = &tracked.vm;
            let Some((provider_id, launched)) = vm.provider_id().zip(vm.billed_from()) else {
                continue;
            };
            let instance = listing.find(*id, provider_id);
            let age = (now - launched).saturating_sub(listing_age);
            tracked.absence.note(listing, instance.is_some() || age.is_zero());
            let missing = tracked.absence.listings >= MISSES_FOR_A_LOSS
                && tracked.absence.span >= patience
                && age >= tuning.visibility_timeout;
            if !vm.state.is_open() {
                continue;
            } else if instance.is_some_and(|instance| instance.state == InstanceState::Stopping) {
                losses
                    .push((*id, "the provider is stopping the VM, and fleetfit did not ask it to"));
            } else if missing {
                losses.push((*id, "the provider no longer lists the VM"));
            }
        }
        losses
    }

    /// Stops duplicates and orphans, and reports strangers.
    async fn sweep(&mut self, listing: &Listing) -> Result<(), Unavailable> {
        let mut suspects = Vec::new();
        for (id, instance) in &listing.instances {
            consume_budget().await;
            let vm = id.and_then(|id| self.vms.get(&id)).map(|tracked| &tracked.vm);
            if vm.is_none_or(|vm| vm.provider_id().is_some_and(|own| *own != instance.provider_id))
            {
                suspects.push((*id, instance.clone()));
            }
        }
        let (mut unwanted, mut strangers) = (Vec::new(), Vec::new());
        if !suspects.is_empty() {
            // The supervisor's records can lag. Only the fleet's own word may stop a VM.
            let judged = self.shared.engine.run(move |turn| {
                let judge = |id: Option<VmId>| {
                    id.map_or(Ownership::Stranger, |id| turn.fleet.ownership(id))
                };
                suspects.into_iter().map(|(id, instance)| (judge(id), instance)).collect::<Vec<_>>()
            });
            for (ownership, instance) in judged.await? {
                match ownership {
                    Ownership::Live(vm)
                        if vm.provider_id().is_none_or(|own| *own == instance.provider_id) => {}
                    Ownership::Stranger if !self.shared.report.is_condemned(&instance) => {
                        strangers.push(instance)
                    }
                    _ => unwanted.push(instance),
                }
            }
        }
        self.shared.report.set_strangers(strangers);
        self.sweeper.stop(&self.shared, unwanted);
        Ok(())
    }
}

/// Terminates each unwanted instance for as long as it is listed, backing off between calls.
#[derive(Default)]
pub(super) struct Sweeper {
    /// By provider id: the calls made, and when the next is due, or `None` while one is under way.
    sweeping: BTreeMap<Name, (u32, Option<Instant>)>,
    calls: JoinSet<Name>,
}

impl Sweeper {
    fn stop(&mut self, shared: &Arc<Shared>, unwanted: Vec<Instance>) {
        while let Some(Ok(provider_id)) = self.calls.try_join_next() {
            if let Some((tries, due)) = self.sweeping.get_mut(&provider_id) {
                *due = Some(Instant::now() + shared.calls.backoff(*tries));
            }
        }
        let mut earlier = std::mem::take(&mut self.sweeping);
        for Instance { vm_id, provider_id, .. } in unwanted {
            let (tries, due) = earlier.remove(&provider_id).unwrap_or((0, Some(Instant::now())));
            if due.is_none_or(|due| due > Instant::now()) {
                self.sweeping.insert(provider_id, (tries, due));
                continue;
            }
            tracing::warn!(vm = ?vm_id, ?provider_id, "stopping a duplicate or leftover VM");
            self.sweeping.insert(provider_id.clone(), (tries + 1, None));
            let shared = shared.clone();
            let call = async move {
                // A failure is logged and reported, and the next listing brings another try.
                _ = shared.calls.terminate(&vm_id, &provider_id).await;
                provider_id
            };
            self.calls.spawn(call.in_current_span());
        }
    }
}
