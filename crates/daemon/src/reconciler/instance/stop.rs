//! Stopping an instance, a VM's or a stray. It goes on counting towards limits and money until it is seen gone.

use std::sync::Arc;

use fleetfit_core::{Stray, StrayKind};
use fleetfit_provider::InstanceState;
use tokio::time::Instant;

use super::watch::{Evidence, Watch};
use crate::latest::Latest;
use crate::reconciler::Shared;
use crate::reconciler::calls::MAX_BACKOFF;
use crate::reconciler::listing::Absence;

/// Returns once the instance is gone.
pub(crate) async fn terminate(shared: &Shared, watch: &mut Watch) {
    let Shared { calls, report, .. } = shared;
    watch.absence = Absence::default();
    // That a listing lacks it is no news if the last one did too. It then gets time to stop.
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
                // To be unlisted is not enough, since listings can hide what runs.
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

/// A stray's task. A stranger is only watched, until it goes by itself or is closed.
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
    // If the engine is gone, so is the reason to tell it.
    _ = shared.engine.run(move |turn| turn.fleet.stray_gone(&stray.pool, watch.id, turn.now)).await;
}
