//! An open VM whose instance exists: the wait until it is ready, and the search when it goes missing.

use fleetfit_core::{Name, Vm};
use fleetfit_provider::{Instance, InstanceState};

use super::{Step, VmTask};
use crate::reconciler::instance::watch::{Evidence, Watch};

impl VmTask {
    pub(super) async fn await_ready(&mut self, vm: &Vm, watch: &mut Watch) -> Step {
        let shared = self.shared.clone();
        let limit = shared.calls.tuning.start_timeout;
        let deadline =
            shared.instant(vm.accepted.or(vm.billed_from()).unwrap_or(vm.opened) + limit);
        let mut problem = String::new();
        loop {
            if let Some(Instance { state: InstanceState::Running, address, .. }) =
                self.sighting.take()
            {
                let Err(cause) = self.probe(&address).await else {
                    return self
                        .report(move |fleet, id, now| fleet.vm_ready(id, address, now))
                        .await;
                };
                problem = format!(": {cause}");
            }
            // Do not give up while the reconciler cannot see any VM. This one may be fine, and a replacement could not
            // be seen either.
            if watch.looked > Some(deadline) && !self.is_held() && !shared.report.gate.is_blind() {
                let late = format!("the VM was not ready within {limit:?} of its launch{problem}");
                return self.give_up(late).await;
            }
            let Some(evidence) = self.while_open(watch.look(&shared, true)).await else {
                return self.refresh().await;
            };
            if let Some(step) = self.report_loss(&evidence, watch).await {
                return step;
            }
            if let Evidence::Listed(instance) | Evidence::Found(instance, _) = evidence {
                self.sighting = Some(instance);
            }
        }
    }

    /// Follows a ready VM until a listing shows it again, or it is lost.
    pub(super) async fn search(&self, watch: &mut Watch) -> Step {
        while let Some(evidence) = self.while_open(watch.look(&self.shared, true)).await {
            if let Some(step) = self.report_loss(&evidence, watch).await {
                return step;
            }
            let is_fine = matches!(evidence, Evidence::Found(..) | Evidence::Nothing)
                && watch.unlistable
                && watch.absence.looks == 0;
            if is_fine || matches!(evidence, Evidence::Listed(_)) {
                break;
            }
        }
        self.refresh().await
    }

    /// Reports the VM as lost or gone, if the evidence shows that. Otherwise returns `None`.
    async fn report_loss(&self, evidence: &Evidence, watch: &Watch) -> Option<Step> {
        let because = |what: &str, why: &Name| {
            if why.is_empty() { what.into() } else { format!("{what}: {why}") }
        };
        let stopping = "the provider is stopping the VM, and fleetfit did not ask it to";
        let (reason, gone) = match evidence {
            Evidence::Gone(why) => (because("the provider has terminated the VM", why), true),
            Evidence::Found(it, why) if it.state == InstanceState::Stopping => {
                (because(stopping, why), false)
            }
            Evidence::Listed(it) if it.state == InstanceState::Stopping => (stopping.into(), false),
            Evidence::Unlisted | Evidence::Unknown if watch.is_lost(&self.shared) => {
                ("the provider no longer lists the VM".into(), false)
            }
            _ => return None,
        };
        tracing::warn!(vm = %self.id, reason, "a VM is lost");
        let report = self.report(move |fleet, id, now| match gone {
            true => fleet.vm_gone(id, &reason, now),
            false => fleet.vm_lost(id, &reason, now),
        });
        Some(report.await)
    }

    /// Probes `ready_port`, and `health_port` too, since a VM that its health probe would drain at once is not ready.
    async fn probe(&self, address: &str) -> Result<(), String> {
        let calls = &self.shared.calls;
        let health_port =
            calls.tuning.health_port.filter(|port| Some(*port) != calls.tuning.ready_port);
        for port in [calls.tuning.ready_port, health_port].into_iter().flatten() {
            calls.provider.probe(address, port).await?;
        }
        Ok(())
    }

    pub(super) async fn give_up(&self, reason: String) -> Step {
        tracing::warn!(vm = %self.id, %reason, "giving up on a VM");
        self.report(move |fleet, id, now| fleet.start_failed(id, &reason, now)).await
    }
}
