//! Probes `health_port` on every VM that takes jobs, and drains those that stop answering.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::VmId;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep_until};

use crate::Unavailable;
use crate::reconciler::Shared;

/// A VM drains when this many probes in a row have failed.
const MISSES: u32 = 3;
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
/// The most probes at once, since each takes a file descriptor.
const PROBES_AT_ONCE: usize = 128;

struct Health {
    /// The round in which the VM was first probed.
    since: u64,
    /// How many probes in a row have failed. `cause` says why the last one did.
    misses: u32,
    cause: String,
}

pub(crate) async fn follow(shared: &Shared) -> Result<(), Unavailable> {
    let calls = &shared.calls;
    let Some(port) = calls.tuning.health_port else { return std::future::pending().await };
    let (mut known, mut suspected) = (BTreeMap::<VmId, Health>::new(), None);
    for round in 0.. {
        let next = Instant::now() + calls.tuning.poll_interval.max(SHORTEST_INTERVAL);
        let vms: Vec<_> = shared.ready.lock().values().filter(|vm| !vm.draining).cloned().collect();
        let probes = futures_util::stream::iter(vms)
            .map(|vm| async move { (vm.id, calls.provider.probe(&vm.address, port).await) });
        let outcomes: Vec<_> = probes.buffer_unordered(PROBES_AT_ONCE).collect().await;
        let update = |(id, outcome): (VmId, Result<(), String>)| {
            let (since, misses) = known.get(&id).map_or((round, 0), |old| (old.since, old.misses));
            let misses = if outcome.is_ok() { 0 } else { misses + 1 };
            (id, Health { since, misses, cause: outcome.err().unwrap_or_default() })
        };
        known = outcomes.into_iter().map(update).collect();

        let silent: Vec<_> = known.iter().filter(|(_, health)| health.misses > 0).collect();
        let most_are_silent = silent.len() >= 2 && 2 * silent.len() > known.len();
        suspected = most_are_silent.then(|| suspected.unwrap_or((round, Instant::now())));
        // When most VMs fail at once, the daemon's own network is suspected. The suspicion is lifted if a VM that is
        // newer than the trouble answers, or if any VM still answers after `start_timeout`.
        let cleared = |(first, since): (u64, Instant)| {
            let is_long = since.elapsed() >= calls.tuning.start_timeout;
            known.values().any(|health| health.misses == 0 && (health.since > first || is_long))
        };
        if suspected.is_some_and(|since| !cleared(since)) {
            let (count, all, cause) = (silent.len(), known.len(), &silent[0].1.cause);
            shared.report.probed(Some(format!(
                "{count} of {all} VMs stopped answering on health_port at once, so the daemon's own \
                 network is suspected, and none is drained: {cause}"
            )));
        } else {
            shared.report.probed(None);
            for (&id, health) in silent.into_iter().filter(|(_, health)| health.misses >= MISSES) {
                let reason =
                    format!("it failed {} health probes in a row: {}", health.misses, health.cause);
                tracing::warn!(vm = %id, reason, "draining a sick VM");
                shared
                    .engine
                    .run(move |turn| turn.fleet.vm_unfit(id, &reason, None, turn.now))
                    .await?;
            }
        }
        sleep_until(next).await;
    }
    Ok(())
}
