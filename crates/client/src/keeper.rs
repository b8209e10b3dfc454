//! The task that sees one job through: it places it, renews its lease, and releases it.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::full::{self, operation::Request};
use fleetfit_proto::v1;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::Code;

use crate::client::Shared;
use crate::moving::{OnMove, answer_moves};
use crate::retry::{Backoff, Miss};
use crate::tracker::Entry;
use crate::{Error, ErrorKind};

/// So that two renewals in a row can fail.
const RENEWALS_PER_TERM: u32 = 3;

pub(crate) struct Keeper {
    pub(crate) shared: Arc<Shared>,
    pub(crate) entry: Arc<Entry>,
    pub(crate) request: full::PlaceRequest,
    /// For the job to be running.
    pub(crate) timeout: Option<Duration>,
    pub(crate) on_move: Option<OnMove>,
}

impl Keeper {
    /// `let_go` ends when the handle does, perhaps with the fault of the job's VM.
    pub(crate) async fn run(self, let_go: oneshot::Receiver<String>) {
        if let Err(conflict) = self.claim_id().await {
            return self.entry.end(conflict);
        }
        let hold = async {
            let is_placed = self.place().await;
            if is_placed {
                tokio::select! {
                    () = self.renew() => {}
                    () = self.follow_moves() => {}
                    () = self.entry.until(|state| state.abandoned.then_some(())) => {}
                }
            }
            is_placed
        };
        let is_placed = tokio::select! {
            is_placed = hold => is_placed,
            () = self.enforce_timeout() => unreachable!("it has no end"),
        };
        if is_placed {
            self.release(let_go.await.unwrap_or_default()).await;
        }
        self.shared.tracker.remove(&self.request.job_id);
    }

    /// An earlier job with this id may still be being released.
    async fn claim_id(&self) -> Result<(), Error> {
        let id = &self.request.job_id;
        while let Err(earlier) = self.shared.tracker.add(id, &self.entry) {
            if !earlier.state.borrow().abandoned && earlier.state.borrow().end.is_none() {
                return Err(Error::new(
                    Code::AlreadyExists,
                    format!("this client holds a job {id:?} already"),
                ));
            }
            let gone = earlier.until(|state| state.forgotten.then_some(()));
            tokio::time::timeout(self.shared.patience, gone).await.map_err(|_| {
                Error::unavailable(format!(
                    "no daemon has answered the release of the last job {id:?}"
                ))
            })?;
        }
        Ok(())
    }

    /// Returns whether the job was placed. Once a try may have acted, only an answer ends this, even
    /// if the caller has gone: a Release sent sooner could be overtaken by that try.
    async fn place(&self) -> bool {
        let (began, mut backoff, mut in_doubt) = (Instant::now(), Backoff::default(), false);
        loop {
            let miss = match self.shared.calls.operate(Request::Place(self.request.clone())).await {
                Ok((job, revision)) => {
                    self.shared.tracker.placed(job, revision);
                    return true;
                }
                Err(miss) => miss,
            };
            in_doubt |= miss.may_have_acted;
            if !is_worth_retrying(&miss) {
                self.entry.end(miss.error);
                return in_doubt;
            } else if began.elapsed() > self.shared.patience {
                self.entry.end(miss.error);
            }
            let is_unwanted =
                self.entry.state.borrow().end.is_some() || self.entry.state.borrow().abandoned;
            if is_unwanted && !in_doubt {
                return false;
            }
            backoff.pause().await;
        }
    }

    async fn enforce_timeout(&self) {
        if let Some(timeout) = self.timeout {
            let started = self.entry.until(|state| {
                state.job.as_ref().filter(|job| job.state() != v1::JobState::Waiting).map(drop)
            });
            if tokio::time::timeout(timeout, started).await.is_err() {
                let message =
                    format!("job {:?} was not running within {timeout:?}", self.request.job_id);
                self.entry.end(Error::new(Code::DeadlineExceeded, message));
            }
        }
        std::future::pending().await
    }

    async fn follow_moves(&self) {
        match &self.on_move {
            Some(on_move) => {
                Box::pin(answer_moves(&self.shared, &self.entry, &self.request.job_id, on_move))
                    .await
            }
            None => std::future::pending().await,
        }
    }

    /// Returns once the job has ended.
    async fn renew(&self) {
        let ended = self.entry.until(|state| state.end.as_ref().map(drop));
        let Some(lease) = self.request.lease.and_then(|lease| Duration::try_from(lease).ok())
        else {
            return ended.await;
        };
        let renew = async {
            loop {
                sleep_until(self.shared.next_beat(lease / RENEWALS_PER_TERM)).await;
                // No refusal of the call is final: the job runs on, and a token may yet be replaced.
                let renewal = loop {
                    match self.shared.calls.renew(&self.request.job_id).await {
                        Ok(renewal) => break renewal,
                        Err(miss) => tracing::debug!(cause = %miss.error, "a renewal failed"),
                    }
                    sleep((lease / 10).min(Duration::from_millis(500))).await;
                };
                if renewal.is_err() {
                    self.shared.tracker.look_again();
                }
            }
        };
        tokio::select! {
            () = ended => {}
            () = renew => {}
        }
    }

    async fn release(&self, vm_fault: String) {
        let (job_id, request_id) = (self.request.job_id.clone(), self.entry.request_id.clone());
        let request = full::ReleaseRequest { job_id, request_id, vm_fault };
        let (began, mut backoff) = (Instant::now(), Backoff::default());
        let report = |outcome| self.entry.state.send_modify(|state| state.released = Some(outcome));
        loop {
            match self.shared.calls.operate(Request::Release(request.clone())).await {
                Ok(_) => return report(Ok(())),
                Err(miss) if miss.error.kind() == ErrorKind::NotFound => return report(Ok(())),
                Err(miss)
                    if began.elapsed() > self.shared.patience || !is_worth_retrying(&miss) =>
                {
                    if self.entry.state.borrow().released.is_none() {
                        tracing::warn!(job = request.job_id, cause = %miss.error, "a job is not yet released");
                    }
                    report(Err(miss.error.clone()));
                    // A token may yet be replaced.
                    if !is_worth_retrying(&miss) && miss.error.kind() != ErrorKind::Denied {
                        return;
                    }
                }
                Err(_) => {}
            }
            backoff.pause().await;
        }
    }
}

fn is_worth_retrying(miss: &Miss) -> bool {
    miss.error.is_passing() || miss.may_have_acted
}
