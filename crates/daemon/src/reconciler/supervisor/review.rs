//! Compares a listing with the fleet, to find ready VMs that the listing lacks, and instances that belong to no VM.

use std::ops::Bound::{Excluded, Unbounded};

use fleetfit_core::{StrayId, VmId, VmState};
use fleetfit_provider::InstanceState;
use tokio::task::coop::consume_budget;

use super::{Supervisor, Tracked};
use crate::Unavailable;
use crate::reconciler::listing::Listing;

/// How many VMs are looked up by id for each listing that fails. More would delay the look-ups of VMs that are
/// starting.
const ASKED_AT_ONCE: usize = 32;

impl Supervisor {
    pub(super) async fn review(&mut self, listing: &Listing) -> Result<(), Unavailable> {
        self.departed.retain(|_, at| *at >= listing.began);
        if listing.succeeded {
            self.search_for_missing(listing).await;
            self.report_strays(listing).await?;
            self.shared.report.reviewed();
        } else if !self.shared.report.gate.is_blind() {
            self.ask_after_a_few();
        }
        // After a restore, only a listing can show the VMs that the backup lacks.
        let is_restored = || self.vms.values().any(|tracked| tracked.vm.is_held());
        self.shared.report.gate.looked(listing.succeeded || !is_restored());
        Ok(())
    }

    /// Looks up the next few ready VMs by id. While listings fail, this goes round all of them in turn.
    fn ask_after_a_few(&mut self) {
        let ready =
            |(id, tracked): (&VmId, &Tracked)| (tracked.vm.state == VmState::Ready).then_some(*id);
        let rest = self.vms.range((self.asked.map_or(Unbounded, Excluded), Unbounded));
        let next: Vec<_> = rest.filter_map(ready).take(ASKED_AT_ONCE).collect();
        self.asked = next.get(ASKED_AT_ONCE - 1).copied();
        next.into_iter().for_each(|id| self.start_task(id, true));
    }

    async fn search_for_missing(&mut self, listing: &Listing) {
        let mut missing = Vec::new();
        for (id, tracked) in &self.vms {
            consume_budget().await;
            let shown = tracked.vm.provider_id().and_then(|own| listing.find(Some(*id), own));
            if tracked.vm.state == VmState::Ready
                && shown.is_none_or(|it| it.state == InstanceState::Stopping)
            {
                missing.push(*id);
            }
        }
        missing.into_iter().for_each(|id| self.start_task(id, true));
    }

    async fn report_strays(&self, listing: &Listing) -> Result<(), Unavailable> {
        let mut suspects = Vec::new();
        for (id, instance) in listing.iter() {
            consume_budget().await;
            let vm = id.and_then(|id| self.vms.get(&id)).map(|tracked| &tracked.vm);
            if vm.is_none_or(|vm| vm.provider_id().is_some_and(|own| *own != instance.provider_id))
            {
                let id = StrayId {
                    vm_id: instance.vm_id.clone(),
                    provider_id: instance.provider_id.clone(),
                };
                if !self.strays.contains_key(&id) && !self.departed.contains_key(&id) {
                    suspects.push((id, instance.address.clone()));
                }
            }
        }
        if suspects.is_empty() {
            return Ok(());
        }
        // The supervisor's records can lag, so the fleet itself decides whether each suspect is a stray.
        let pool = self.shared.calls.scope.pool.clone();
        let report = self.shared.engine.run(move |turn| {
            for (id, address) in suspects {
                turn.fleet.instance_listed(&pool, id, address, turn.now);
            }
        });
        report.await
    }
}
