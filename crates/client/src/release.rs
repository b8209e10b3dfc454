//! The tokio tasks that release or detach a job, once its handle has let go.

use std::sync::Arc;

use fleetfit_proto::current::{self, operation::Request};
use fleetfit_proto::message;
use tokio::time::Instant;

use crate::ErrorKind;
use crate::calls::encode;
use crate::entry::Entry;
use crate::retry::Backoff;
use crate::shared::Shared;

/// Stops tracking a job without releasing it. It first waits for the job's Place to be answered.
pub(crate) async fn detach(shared: Arc<Shared>, entry: Arc<Entry>) {
    if entry.until(|state| state.needs_release).await {
        shared.tracker.remove(&entry);
    }
}

/// Releases a job, retrying through outages. `blame` is empty unless the job's VM is at fault.
pub(crate) async fn release(
    shared: Arc<Shared>,
    entry: Arc<Entry>,
    blame: current::ReleaseRequest,
) {
    let report = |outcome| entry.update(|state| state.released = Some(outcome));
    if !entry.until(|state| state.needs_release).await {
        return;
    } else if !entry.is_ours_to_release() {
        report(Ok(()));
        return shared.tracker.remove(&entry);
    }
    let (job_id, request_id) = (entry.job_id.to_string(), entry.request_id.to_string());
    let request = message!(current::ReleaseRequest { job_id, request_id, ..blame });
    let operation = encode(Request::Release(request));
    let (began, mut backoff) = (Instant::now(), Backoff::default());
    loop {
        match shared.calls.operate(operation.clone()).await {
            Ok(_) => break report(Ok(())),
            Err(miss) if miss.error.kind() == ErrorKind::NotFound => break report(Ok(())),
            Err(miss) if began.elapsed() > shared.options.patience || !miss.is_worth_retrying() => {
                if entry.read(|state| state.released.is_none()) {
                    tracing::warn!(job = entry.job_id.as_str(), cause = %miss.error, "a job is not yet released");
                }
                report(Err(miss.error.clone().into()));
                // Keep trying after `Denied`, since the token may yet be replaced.
                if !miss.is_worth_retrying() && miss.error.kind() != ErrorKind::Denied {
                    break;
                }
            }
            Err(_) => {}
        }
        backoff.pause().await;
    }
    shared.tracker.remove(&entry);
}
