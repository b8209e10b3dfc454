//! Stopping a VM. It counts as stopped only when listings no longer show it.

use fleetfit_core::{Name, Vm};
use fleetfit_provider::InstanceState;
use tokio::time::Instant;

use super::calls::MAX_BACKOFF;
use super::listing::Absence;
use super::tender::{Step, Tender};

impl Tender {
    pub(super) async fn stop(&mut self, vm: &Vm, provider_id: &Name) -> Step {
        let shared = self.shared.clone();
        let (calls, tuning) = (&shared.calls, &shared.calls.tuning);
        let visible =
            self.instant(vm.billed_from().unwrap_or(vm.opened) + tuning.visibility_timeout);
        let (mut absence, mut tries) = (Absence::default(), 0);
        loop {
            let accepted = calls.terminate(&self.id.to_string(), provider_id).await.is_ok();
            let mut looked = Instant::now();
            let (retry, slow_retry) = (looked + calls.backoff(tries), looked + MAX_BACKOFF);
            tries += 1;
            loop {
                let listing = shared.listings.next(&mut looked).await;
                let state = listing.find(self.id, provider_id).map(|instance| instance.state);
                let shown = state.is_some();
                self.listed |= shown;
                // A VM too new to be listed is not gone for being unlisted.
                absence.note(&listing, shown || !(self.listed || looked >= visible));
                // Without a call that succeeded, this needs as much evidence as a loss does.
                if absence.listings >= 2 && (accepted || absence.span >= tuning.lost_after) {
                    return self.report(|fleet, id, now| fleet.vm_gone(id, "", now)).await;
                }
                let under_way = accepted && state == Some(InstanceState::Stopping);
                if (shown || !accepted) && looked >= if under_way { slow_retry } else { retry } {
                    break;
                }
            }
        }
    }
}
