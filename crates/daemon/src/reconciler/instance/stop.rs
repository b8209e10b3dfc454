//! Stops an instance, whether it is a VM's or a stray. The instance counts towards limits and spending until it is seen
//! to be gone.

use std::sync::Arc;

use fleetfit_core::{Stray, StrayKind};
use fleetfit_provider::InstanceState;
use tokio::time::Instant;

use super::watch::{Evidence, Watch};
use crate::latest::Latest;
use crate::reconciler::Shared;
use crate::reconciler::calls::MAX_BACKOFF;
use crate::reconciler::listing::Absence;

/// Terminates an instance, with retries, and returns once it is gone.
pub(crate) async fn terminate(shared: &Shared, watch: &mut Watch) {
    let Shared { calls, report, .. } = shared;
    watch.absence = Absence::default();
    // If the latest listing already lacked the instance, its absence from later ones proves little. It is then given a
    // grace period to stop.
    let (mut was_shown, mut first_taken) = (watch.is_in_latest(shared), None);
    let grace = calls.tuning.lost_after.min(calls.tuning.visibility_timeout);
    'calls: for tries in 0.. {
        let error = calls.terminate(&watch.id).await.err();
        report.stopped(&watch.id, error.as_ref());
        report.gate.terminated(&watch.id, error.as_ref(), !calls.provider.may_terminate());
        let (called, mut took) = (*watch.looked.insert(Instant::now()), error.is_none());
        first_taken = first_taken.or(took.then_some(called));
        let had_time = first_taken.map(|at| at + grace);
        let backoff = calls.backoff(tries);
        loop {
            let evidence = watch.look(shared, false).await;
            if !watch.should_show() {
                watch.absence = Absence::default();
            }
            let Absence { looks, span, .. } = watch.absence;
            was_shown |= matches!(evidence, Evidence::Listed(_));
            let retry_after = match evidence {
                Evidence::Gone(_) => break 'calls,
                // Being unlisted is not enough by itself, since a listing can miss an instance that is running.
                Evidence::Unlisted
                    if looks >= 2 && took && (was_shown || watch.looked >= had_time) =>
                {
                    break 'calls;
                }
                Evidence::Unknown if looks >= 2 && took => break 'calls,
                Evidence::Unknown if looks >= 2 && span >= calls.tuning.lost_after => break 'calls,
                Evidence::Listed(it) | Evidence::Found(it, _) => {
                    took &= it.state == InstanceState::Stopping;
                    if took { MAX_BACKOFF } else { backoff }
                }
                _ if took => MAX_BACKOFF,
                _ => backoff,
            };
            if watch.looked >= Some(called + retry_after) {
                break;
            }
        }
    }
    report.stopped(&watch.id, None);
    report.gate.terminated(&watch.id, None, false);
}

/// The task for one stray: terminates it, and reports when it is gone.
///
/// A *stranger* has this fleet's id but is not in its history, as after a restore. It is only watched, until it goes by
/// itself or an operator closes it.
pub(crate) async fn follow_stray(shared: Arc<Shared>, record: Arc<Latest<Arc<Stray>>>) {
    let stray = record.with(|stray| stray.clone());
    let (vm, provider_id, reason) = (&stray.id.vm_id, &stray.id.provider_id, stray.reason.as_str());
    let launched = (stray.kind == StrayKind::Lost).then_some(stray.since);
    let mut watch = Watch::new(&shared, stray.id.clone(), launched, None);
    if stray.is_kept() {
        tracing::warn!(
            ?vm,
            ?provider_id,
            "a VM carries this fleet's id but is not in its history; it is kept"
        );
    }
    let gone = async {
        while !matches!(watch.look(&shared, false).await, Evidence::Gone(_))
            && !watch.is_lost(&shared)
        {}
    };
    let unwanted = tokio::select! {
        biased;
        () = record.wait_for(|stray| (!stray.is_kept()).then_some(())) => true,
        () = gone => false,
    };
    if unwanted {
        tracing::warn!(?vm, ?provider_id, reason, "stopping a stray VM");
        terminate(&shared, &mut watch).await;
    }
    // An error means that the engine has stopped, and then there is nobody to tell.
    _ = shared.engine.run(move |turn| turn.fleet.stray_gone(&stray.pool, watch.id, turn.now)).await;
}
