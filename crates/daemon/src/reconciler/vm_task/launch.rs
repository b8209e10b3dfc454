//! Launches a VM, in the zone that the core has cleared it for.

use fleetfit_core::{Cause, Launch, Name, Ownership, Vm};
use fleetfit_provider::{Error, ErrorKind, Instance};
use tokio::time::Instant;

use super::settle::Silence;
use super::{Step, VmTask};
use crate::reconciler::calls::LaunchTurn;

/// How many launches in a row must be throttled before the *offering* (a VM type in a zone) is put in *doubt*, which is
/// a back-off. Throttling usually affects the whole account and soon ends, so a single case says little.
const THROTTLES_FOR_A_DOUBT: u32 = 4;

impl VmTask {
    pub(super) async fn launch(&mut self, vm: &Vm) -> Step {
        if let Some(instance) = self.already_there(vm).await {
            let zone = vm.attempt.as_ref().map(|attempt| &attempt.zone).or(vm.clearance.zone());
            let zone = zone.cloned().unwrap_or_default();
            self.report(|fleet, id, now| fleet.begin_launch(id, zone, now)).await?;
            return self.accept(instance).await;
        }
        if vm.held {
            return self.look_for_held().await;
        }
        let turn = self.while_so(|record| record.clearance == vm.clearance, async {
            match vm.clearance.zone() {
                Some(zone) => (self.launch_turn(vm, zone).await, zone.clone()),
                None => std::future::pending().await,
            }
        });
        let Some((turn, zone)) = turn.await else { return self.refresh().await };
        let begun = self.report(move |fleet, id, now| {
            if matches!(fleet.ownership(id), Ownership::Live(vm) if vm.clearance.zone() == Some(&zone)) {
                fleet.begin_launch(id, zone, now);
            }
        });
        let vm = match begun.await? {
            Some(vm) if vm.launch == Launch::Unknown => vm,
            other => return Ok(other),
        };
        let began = *self.launched.insert(Instant::now());
        match self.shared.calls.launch(turn, &vm).await {
            Ok(instance) => self.accept(instance).await,
            Err(Error { kind: ErrorKind::Unknown, message }) => {
                let hung = began.elapsed() >= self.shared.calls.tuning.call_timeout;
                let silence = Silence { reason: message.clone(), hung };
                self.report(move |fleet, id, now| {
                    fleet.launch_failed(id, Launch::Unknown, &message, now)
                })
                .await?;
                Box::pin(self.settle(&vm, Some(silence))).await
            }
            Err(refusal) => self.refused(&vm, refusal).await,
        }
    }

    pub(super) async fn launch_turn(&self, vm: &Vm, zone: &Name) -> LaunchTurn {
        let gate = &self.shared.report.gate;
        loop {
            gate.opened().await;
            let turn = self.shared.calls.launch_turn(&vm.vm_type, zone).await;
            if gate.is_open() {
                return turn;
            }
        }
    }

    /// Looks for an instance that this VM already has. An attempt that was given up may have made one after all. So may
    /// an earlier run, if the store is an old copy, and that instance must not be taken for a duplicate.
    async fn already_there(&self, vm: &Vm) -> Option<Instance> {
        let listings = &self.shared.listings;
        if vm.id.epoch == self.shared.engine.epoch {
            return listings.latest()?.best_of(self.id).cloned();
        }
        // Check two listings, since one can be incomplete.
        let first = self.while_open(listings.after(0)).await?;
        let second = self.while_open(listings.after(1)).await?;
        second.best_of(self.id).or(first.best_of(self.id)).cloned()
    }

    /// Handles a held VM that the restored backup shows as not yet launched. It may have been launched after the
    /// backup, so its hold is lifted only once two listings have shown no instance.
    async fn look_for_held(&mut self) -> Step {
        let (mut looked, mut misses) = (None, 0);
        while misses < 2 {
            match self.while_open(self.shared.listings.next(&mut looked)).await {
                Some(listing) if listing.best_of(self.id).is_none() => {
                    misses += u32::from(listing.succeeded)
                }
                _ => return self.refresh().await,
            }
        }
        self.report(|fleet, id, now| drop(fleet.lift_hold(id, now))).await
    }

    /// Reports a launch call that is sure to have made nothing.
    pub(super) async fn refused(&self, vm: &Vm, Error { kind, message }: Error) -> Step {
        let cause = match kind {
            ErrorKind::NoCapacity => Some(Cause::NoCapacity),
            ErrorKind::Throttled => Some(Cause::Throttled)
                .filter(|_| self.shared.calls.throttles(vm) >= THROTTLES_FOR_A_DOUBT),
            _ => Some(Cause::Refused),
        };
        self.report(move |fleet, id, now| match cause {
            Some(cause) => fleet.offering_failed(id, cause, &message, now),
            None => fleet.launch_failed(id, Launch::Pending, &message, now),
        })
        .await
    }

    pub(super) async fn accept(&mut self, instance: Instance) -> Step {
        let provider_id = instance.provider_id.clone();
        self.sighting = Some(instance);
        self.report(move |fleet, id, now| fleet.launch_accepted(id, provider_id, now)).await
    }
}
