//! Lists live jobs, and takes them over from a program that has ended.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use fleetfit_core::HOLDER_LABEL;
use fleetfit_proto::{current, v1};
use tokio::time::Instant;

use crate::api::recode;
use crate::entry::Entry;
use crate::keeper::Keeper;
use crate::moving::{OnMove, boxed};
use crate::request::new_id;
use crate::retry::Backoff;
use crate::{Client, Error, ErrorKind, Job, Move};

/// A listing of live jobs, whichever program holds them. Await it for their records, or [adopt](Self::adopt) them.
#[must_use = "nothing is listed until it is awaited"]
pub struct JobListing {
    client: Client,
    request: current::ListJobsRequest,
    on_move: Option<OnMove>,
}

impl Client {
    /// Begins a listing of live jobs.
    pub fn jobs(&self) -> JobListing {
        JobListing { client: self.clone(), request: Default::default(), on_move: None }
    }
}

impl JobListing {
    /// Lists only the jobs with this label.
    pub fn label(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.labels.insert(key.into(), value.into());
        self
    }

    pub fn pool(mut self, pool: impl Into<String>) -> Self {
        self.request.pool = pool.into();
        self
    }

    /// Sets the callback for those adopted jobs that are movable, as in
    /// [`JobRequest::movable`](crate::JobRequest::movable).
    pub fn on_move<F>(mut self, on_move: impl Fn(Move) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + 'static,
    {
        self.on_move = Some(boxed(on_move));
        self
    }

    /// Takes over each listed job that this client does not hold yet, without waiting for it to run. The listing must
    /// have at least one label. If this fails or is dropped, the jobs that it had taken are detached, and none is
    /// released.
    pub async fn adopt(self) -> Result<Vec<Job>, Error> {
        if self.request.labels.is_empty() {
            return Err(Error::invalid(
                "adopt needs a label, or it would take the jobs of every other program",
            ));
        }
        let (listed, own) = (self.list().await?, &self.client.shared().tracker.labels);
        let mut held = Vec::new();
        for job in Vec::from_iter(listed.iter().map(|job| self.begin(job, own))) {
            match job.placed().await {
                Ok(()) => held.push(job),
                // The job has ended or been adopted since the listing, or this client holds it already.
                Err(gone)
                    if matches!(
                        gone.kind(),
                        ErrorKind::NotFound | ErrorKind::Conflict | ErrorKind::Lost
                    ) => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(held.into_iter().map(Job::handed_over).collect())
    }

    fn begin(&self, job: &v1::Job, own: &BTreeMap<String, String>) -> Job {
        let entry = Arc::new(Entry::new(&job.job_id, &new_id(), true));
        let keeper = Keeper {
            shared: self.client.shared().clone(),
            entry: entry.clone(),
            operation: entry.adoption_from(&job.request_id, &own[HOLDER_LABEL]),
            lease: job.lease.and_then(|lease| lease.try_into().ok()),
            timeout: None,
            on_move: self.on_move.clone().filter(|_| job.movable),
        };
        self.client.spawn(keeper.run());
        Job::new(self.client.clone(), entry)
    }

    async fn list(&self) -> Result<Vec<v1::Job>, Error> {
        let (shared, request) = (self.client.shared().clone(), self.request.clone());
        let list = async move {
            let (began, mut backoff) = (Instant::now(), Backoff::default());
            loop {
                match shared.tracker.list(request.clone()).await {
                    Err(miss) if miss.is_passing() && began.elapsed() < shared.options.patience => {
                        backoff.pause().await
                    }
                    listed => return listed.map(|listed| listed.jobs.iter().map(recode).collect()),
                }
            }
        };
        self.client.run(list).await?
    }
}

impl IntoFuture for JobListing {
    type Output = Result<Vec<v1::Job>, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.list().await })
    }
}
