//! The engine, through which all access to the fleet goes. Work goes in as a closure, and its result comes back once
//! every event that the closure could have seen is on disk.

mod audience;
mod feed;
mod group;
mod interests;
mod layers;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Epoch, Fleet, Job, Name, Timestamp};
use fleetfit_servers::Roster;
use fleetfit_tasks::Books;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::Instant;

pub use crate::config::EngineSettings;
use crate::{Clock, Metrics};
use audience::Audience;
pub(crate) use audience::{Changes, Mailbox};
pub(crate) use feed::Feed;
pub(crate) use group::Group;
pub(crate) use interests::{Concern, Drains, Interest};
pub(crate) use layers::Layers;
pub(crate) use writer::Writer;

const CARRIED_OUT_POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Engine {
    tasks: mpsc::UnboundedSender<Task>,
    /// The queue for lease renewals and answers to moves, which go ahead of all other work.
    urgent: mpsc::UnboundedSender<Task>,
    /// Limits how much callers' work may be pending. The reconciler needs no limit, since the number of VMs bounds its
    /// work.
    admission: Arc<Semaphore>,
    max_pending: usize,
    pub(crate) feed: Arc<Feed>,
    pub(crate) clock: Clock,
    pub(crate) epoch: Epoch,
    pub(crate) metrics: Arc<Metrics>,
    /// When the commit in progress began.
    committing: Arc<Mutex<Option<Instant>>>,
}

/// Exclusive access to the fleet, for as long as one closure runs.
pub struct Turn<'a> {
    pub fleet: &'a mut Fleet,
    pub now: Timestamp,
    pub(crate) books: &'a mut Books,
    pub(crate) roster: &'a mut Roster,
    audience: &'a mut Audience,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Unavailable {
    #[error("the daemon has too many calls waiting, and did nothing; retry after a pause")]
    Overloaded,
    #[error("the daemon has stopped serving, and the call may or may not have taken effect; retry")]
    Stopped,
}

struct Task {
    operations: usize,
    run: Box<dyn FnOnce(&mut Turn<'_>) -> Reply + Send>,
}

/// Sends a result to its caller, after the sync. If the sync fails it is dropped instead, and the caller gets
/// `Unavailable::Stopped`.
type Reply = Box<dyn FnOnce() + Send>;

impl Engine {
    /// Runs a caller's work, which counts as `operations` against the limit on pending work.
    pub async fn call<T: Send + 'static>(
        &self,
        operations: usize,
        work: impl FnOnce(&mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let permit = self.admit(operations)?;
        // The permit travels with the work, since a caller that hangs up leaves its work queued.
        self.run_many(operations, move |turn| (work(turn), permit)).await.map(|(result, _)| result)
    }

    /// Reserves room for `operations` under the limit on pending work, until the permit is dropped.
    pub(crate) fn admit(&self, operations: usize) -> Result<OwnedSemaphorePermit, Unavailable> {
        let permit = self.admission.clone().try_acquire_many_owned(operations.max(1) as u32);
        permit.map_err(|_| Unavailable::Overloaded)
    }

    /// How long the commit in progress has taken. Zero if there is none.
    pub(crate) fn commit_age(&self) -> Duration {
        self.committing.lock().map(|began| began.elapsed()).unwrap_or_default()
    }

    pub(crate) fn pending(&self) -> usize {
        self.max_pending - self.admission.available_permits()
    }

    /// Runs the daemon's own work, which is never refused because of load.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.run_many(1, work).await
    }

    /// Like `run`, for work that counts as `operations`, or that has already been admitted. The work is queued at once,
    /// which keeps it out of the returned future. That matters because the future is boxed for every call.
    pub(crate) fn run_many<T: Send + 'static, W: FnOnce(&mut Turn<'_>) -> T + Send + 'static>(
        &self,
        operations: usize,
        work: W,
    ) -> impl Future<Output = Result<T, Unavailable>> + use<T, W> {
        submit(&self.tasks, operations, work)
    }

    /// Runs work that keeps jobs alive, such as renewals. It goes ahead of other work, and is never refused because of
    /// load.
    pub(crate) fn run_urgently<
        T: Send + 'static,
        W: FnOnce(&mut Turn<'_>) -> T + Send + 'static,
    >(
        &self,
        operations: usize,
        work: W,
    ) -> impl Future<Output = Result<T, Unavailable>> + use<T, W> {
        submit(&self.urgent, operations, work)
    }

    /// Waits until an operator's commands have been applied to all of a pool's VMs and jobs, and the result is on disk.
    pub(crate) async fn until_carried_out(&self, pool: &Name) -> Result<(), Unavailable> {
        loop {
            let pool = pool.clone();
            if !self.run(move |turn| turn.fleet.is_carrying_out(&pool)).await? {
                return Ok(());
            }
            tokio::time::sleep(CARRIED_OUT_POLL).await;
        }
    }
}

fn submit<T: Send + 'static, W: FnOnce(&mut Turn<'_>) -> T + Send + 'static>(
    queue: &mpsc::UnboundedSender<Task>,
    operations: usize,
    work: W,
) -> impl Future<Output = Result<T, Unavailable>> + use<T, W> {
    let (reply, result) = oneshot::channel();
    let run = Box::new(move |turn: &mut Turn<'_>| -> Reply {
        turn.advance();
        let result = work(turn);
        Box::new(move || drop(reply.send(result)))
    });
    // If the writer has stopped, the task is dropped, and so the caller gets `Stopped`.
    _ = queue.send(Task { operations, run });
    async { result.await.map_err(|_| Unavailable::Stopped) }
}

impl Turn<'_> {
    /// Advances the time by a microsecond, so that each operation has its own timestamp. Times alone then give the
    /// order in which jobs came and went, and a recorded trace replays to the same decisions.
    pub(crate) fn advance(&mut self) {
        self.now = self.now + Duration::from_micros(1);
    }

    /// Returns a channel that gets a waiting job's record, once the job is running or has ended and that is on disk.
    pub(crate) fn await_ready(&mut self, job: &Job) -> oneshot::Receiver<(Arc<Job>, u64)> {
        self.audience.await_ready(job.serial)
    }

    /// Returns a mailbox that has a pool's VMs and strays, and gets every later change to them once it is on disk.
    pub(crate) fn follow(&mut self, pool: Name) -> Arc<Mailbox> {
        self.audience.follow(self.fleet, pool)
    }
}
