//! What staging a workspace's inputs and delivering its outputs have in common: retries, and the choice of route.
//!
//! A large object goes straight between the VM and its bucket, by a signed URL. Everything else passes through the
//! daemon, a part at a time. So does a large object if the VM cannot reach the bucket.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_storage::{Error, Storage};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::attempt::Follower;
use super::protocol::Request;
use super::session::Failure;
use crate::store::PART_BYTES;

/// The size of one part. A file of more than one part counts as *large*.
pub(super) const PART: u64 = PART_BYTES as u64;
/// How many files of one attempt, or parts of one file, are transferred at once.
pub(super) const AT_ONCE: usize = 8;
const PAUSE: Duration = Duration::from_secs(2);
const DIRECT_TRIES: usize = 3;
/// The timeout for one call to a folder or a bucket. Even a folder needs one, since a network file system can hang.
const LONGEST_CALL: Duration = Duration::from_secs(300);

/// Why a file was not transferred.
pub(super) enum Snag {
    /// The VM did not answer, or could not do its part.
    Vm(Failure),
    /// The folder or bucket failed. If the error is transient, its retries have already been used up.
    Storage(Error),
}

impl From<Failure> for Snag {
    fn from(failure: Failure) -> Self {
        Self::Vm(failure)
    }
}

impl From<Error> for Snag {
    fn from(error: Error) -> Self {
        Self::Storage(error)
    }
}

pub(super) struct Mover<'a> {
    pub(super) follower: Follower<'a>,
    patience: Duration,
    /// When the current run of failed calls to folders and buckets began. `None` if the last call succeeded.
    in_trouble: Mutex<Option<Instant>>,
    /// Whether the retries have once gone on for all of `patience`. After that, no call is retried.
    has_given_up: AtomicBool,
    /// Whether the VM has failed to reach a bucket by itself, so that all files must pass through the daemon.
    is_cut_off: AtomicBool,
}

impl<'a> Mover<'a> {
    pub(super) fn new(follower: Follower<'a>, patience: Duration) -> Self {
        Self {
            follower,
            patience,
            in_trouble: Mutex::default(),
            has_given_up: false.into(),
            is_cut_off: false.into(),
        }
    }

    /// The folders and buckets of the task's team.
    pub(super) fn storage(&self) -> &'a Storage {
        self.follower.link.context.storage.of(self.follower.order.given.request.job.team())
    }

    /// Runs `work`, and retries transient failures of the folder or bucket until they have lasted for `patience`.
    pub(super) async fn patiently<T, F>(&self, work: impl Fn() -> F) -> Result<T, Snag>
    where
        F: Future<Output = Result<T, Snag>>,
    {
        loop {
            match work().await {
                Err(Snag::Storage(error)) if error.is_passing => {
                    if self.in_trouble.lock().get_or_insert_with(Instant::now).elapsed()
                        >= self.patience
                        || self.has_given_up.load(Relaxed)
                    {
                        self.has_given_up.store(true, Relaxed);
                        return Err(error.into());
                    }
                }
                outcome => return outcome.inspect(|_| *self.in_trouble.lock() = None),
            }
            sleep(PAUSE).await;
        }
    }

    /// Has the VM transfer a file itself, with a signed URL that `sign` makes anew for each try. `None` if the file
    /// must pass through the daemon instead.
    pub(super) async fn directly<'r, T: DeserializeOwned, F: Future<Output = Option<String>>>(
        &self,
        sign: impl Fn() -> F,
        request: impl Fn(String) -> Request<'r>,
    ) -> Result<Option<T>, Snag> {
        let (link, mut tries) = (self.follower.link, 0);
        let _turn = link.helpers.acquire().await;
        while !self.is_cut_off.load(Relaxed) {
            let Some(url) = sign().await else { break };
            tries += 1;
            match link.session.call(&request(url), &[]).await {
                Ok((answer, _)) => return Ok(Some(answer)),
                Err(Failure::Refused(_, false)) if tries < DIRECT_TRIES => sleep(PAUSE).await,
                Err(Failure::Refused(why, false)) => {
                    tracing::warn!(vm = %link.vm.id, ?why, "a VM cannot reach a bucket, so a task's large objects pass through the daemon");
                    self.is_cut_off.store(true, Relaxed);
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(None)
    }
}

/// Makes one call to a folder or a bucket, with a timeout. A timeout counts as a transient failure.
pub(super) async fn bounded<T>(call: impl Future<Output = Result<T, Error>>) -> Result<T, Snag> {
    let silent = |_| Error::passing(format!("there was no answer for {LONGEST_CALL:?}"));
    Ok(timeout(LONGEST_CALL, call).await.map_err(silent)??)
}
