//! The tokio task that places one job, and then renews its lease and answers requests to move it.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::v1;
use prost::bytes::Bytes;
use tokio::time::Instant;
use tonic::Code;

use crate::Error;
use crate::entry::Entry;
use crate::moving::{OnMove, answer_moves};
use crate::release::release;
use crate::retry::Backoff;
use crate::shared::Shared;

pub(crate) struct Keeper {
    pub(crate) shared: Arc<Shared>,
    pub(crate) entry: Arc<Entry>,
    /// The encoded Place, or adoption, that makes the job this client's.
    pub(crate) operation: Bytes,
    pub(crate) lease: Option<Duration>,
    /// How long the job may take to be running.
    pub(crate) timeout: Option<Duration>,
    pub(crate) on_move: Option<OnMove>,
}

impl Keeper {
    pub(crate) async fn run(self) {
        if let Err(conflict) = self.claim_id().await {
            self.entry.end(conflict);
            self.entry.update(|state| state.needs_release = Some(false));
        } else if self.lease.is_none() && self.timeout.is_none() && self.on_move.is_none() {
            self.place().await;
        } else {
            // Boxed, so that a plain job's task is small.
            Box::pin(self.place_and_tend()).await;
        }
    }

    async fn place_and_tend(&self) {
        // Renewals begin at once, since the job may be placed long before the reply says so.
        let _renewing = self.lease.map(|lease| self.shared.renew(&self.entry.job_id, lease));
        let hold = async {
            if self.place().await {
                tokio::select! {
                    biased;
                    () = self.entry.until(|state| state.is_unwanted().then_some(())) => {}
                    () = self.follow_moves() => {}
                }
            }
        };
        tokio::select! {
            () = hold => {}
            () = self.enforce_timeout() => {}
        }
    }

    /// Registers the job under its id. If an earlier job with this id is still being released, this waits for it.
    async fn claim_id(&self) -> Result<(), Error> {
        let id = &self.entry.job_id;
        while let Err(earlier) = self.shared.tracker.add(&self.entry) {
            if !earlier.read(|state| state.is_unwanted()) {
                return Err(Error::new(
                    Code::AlreadyExists,
                    format!("this client holds a job {id:?} already"),
                ));
            } else if earlier.abandon() {
                // The earlier job was lost, but its caller may keep the handle until this job has replaced it, so
                // release it here.
                tokio::spawn(release(self.shared.clone(), earlier.clone(), Default::default()));
            }
            let gone = earlier.until(|state| state.forgotten.then_some(()));
            tokio::time::timeout(self.shared.options.patience, gone).await.map_err(|_| {
                Error::unavailable(format!(
                    "no daemon has answered the release of the last job {id:?}"
                ))
            })?;
        }
        Ok(())
    }

    /// Places the job, and returns whether it may have been placed.
    async fn place(&self) -> bool {
        let is_placed = self.try_until_answered().await;
        self.entry.update(|state| state.needs_release = Some(is_placed));
        if !is_placed {
            self.shared.tracker.remove(&self.entry);
        }
        is_placed
    }

    /// Sends the operation, retrying through outages. Once a try may have taken effect, the retries go on until the
    /// daemon answers, even if the caller has given up. A Release that was sent sooner could be overtaken by that try.
    async fn try_until_answered(&self) -> bool {
        let (began, mut backoff, mut in_doubt) = (Instant::now(), Backoff::default(), false);
        loop {
            let miss = match self.shared.calls.operate(self.operation.clone()).await {
                Ok(done) => {
                    self.shared.tracker.placed(&self.entry, done);
                    return true;
                }
                Err(miss) => miss,
            };
            in_doubt |= miss.may_have_acted;
            if !miss.is_worth_retrying() {
                self.entry.end(miss.error);
                return in_doubt;
            } else if began.elapsed() > self.shared.options.patience {
                self.entry.end(miss.error);
            }
            if self.entry.read(|state| state.is_unwanted()) && !in_doubt {
                return false;
            }
            backoff.pause().await;
        }
    }

    async fn enforce_timeout(&self) {
        if let Some(timeout) = self.timeout {
            let started = self.entry.until(|state| {
                state.job.as_ref().filter(|job| job.state != v1::JobState::Waiting).map(drop)
            });
            if tokio::time::timeout(timeout, started).await.is_err() {
                let message =
                    format!("job {:?} was not running within {timeout:?}", self.entry.job_id);
                self.entry.end(Error::new(Code::DeadlineExceeded, message));
            }
        }
        std::future::pending().await
    }

    async fn follow_moves(&self) {
        match &self.on_move {
            Some(on_move) => Box::pin(answer_moves(&self.shared, &self.entry, on_move)).await,
            None => std::future::pending().await,
        }
    }
}
