//! Lifts the hold on a restored pool's VMs, without ending the sessions that are newer than the backup.

use std::sync::Arc;

use fleetfit_core::{Name, Vm, VmId, VmState};
use futures_util::{StreamExt, stream};

use crate::Servers;
use crate::error::Result;

const VMS_ASKED_AT_ONCE: usize = 32;
const LIFTS_PER_TURN: usize = 256;

/// The result of lifting a pool's hold.
#[derive(Default)]
#[non_exhaustive]
pub struct Lifted {
    pub vm_count: usize,
    /// The VMs that stay held, each with the reason.
    pub kept: Vec<(VmId, String)>,
}

impl Servers {
    /// Lifts the hold on each VM of the pool that runs no session newer than the backup. Only the VM itself knows of
    /// such sessions, so each VM is asked.
    ///
    /// Returns `None` if no VM needs to stay held. Nothing has then changed, and the caller can lift every hold.
    pub async fn lift_where_safe(&self, pool: Name) -> Result<Option<Lifted>> {
        let held = self.engine.decide(move |roster, scope| {
            let all =
                if roster.uses_pool(&pool) { scope.fleet.vm_records(&pool) } else { Vec::new() };
            Vec::from_iter(all.into_iter().filter(|vm| vm.is_held()))
        });
        let answers =
            stream::iter(held.await?).map(|vm| self.reason_to_keep(vm)).buffered(VMS_ASKED_AT_ONCE);
        let (mut safe, mut kept) = (Vec::new(), Vec::new());
        for (vm, reason) in answers.collect::<Vec<_>>().await {
            match reason {
                Some(reason) => kept.push((vm, reason)),
                None => safe.push(vm),
            }
        }
        if kept.is_empty() {
            return Ok(None);
        }
        for vms in safe.chunks(LIFTS_PER_TURN).map(Vec::from) {
            self.engine
                .decide(move |_, scope| {
                    vms.iter().for_each(|vm| _ = scope.fleet.lift_hold(*vm, scope.now))
                })
                .await?;
        }
        Ok(Some(Lifted { vm_count: safe.len(), kept }))
    }

    async fn reason_to_keep(&self, vm: Arc<Vm>) -> (VmId, Option<String>) {
        let unknown =
            if vm.state == VmState::Ready { self.tasks.unknown_handed(&vm).await } else { Ok(0) };
        let reason = match unknown {
            Ok(0) => None,
            Ok(count) => {
                Some(format!("it runs {count} game session(s) that are newer than the backup"))
            }
            Err(why) => Some(format!("it cannot be asked whether it runs game sessions: {why}")),
        };
        (vm.id, reason)
    }
}
