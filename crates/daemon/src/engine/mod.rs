//! The only way to the fleet. Work goes in as a closure, and its result comes back once every
//! event that it could have seen is on disk.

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
    /// Renewals, which go ahead of all other work.
    urgent: mpsc::UnboundedSender<Task>,
    /// Bounds callers' share of `tasks`. The reconciler's share is bounded by the number of VMs.
    admission: Arc<Semaphore>,
    max_pending: usize,
    pub(crate) feed: Arc<Feed>,
    pub(crate) clock: Clock,
    pub(crate) epoch: Epoch,
    pub(crate) metrics: Arc<Metrics>,
    /// When the commit in progress began.
    committing: Arc<Mutex<Option<Instant>>>,
}

/// Sole use of the fleet, for the length of one closure.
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

/// Run after the sync. If the sync fails it is dropped, and its caller is told so.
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

    /// A share of the limit on pending work, for as long as it is held.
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

    /// Runs the daemon's own work, which load never turns away.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_>) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.run_many(1, work).await
    }

    /// Likewise for work of any size, or that has been admitted. It is queued at once, so that the
    /// future, which is boxed for every call, need not have room for it.
    pub(crate) fn run_many<T: Send + 'static, W: FnOnce(&mut Turn<'_>) -> T + Send + 'static>(
        &self,
        operations: usize,
        work: W,
    ) -> impl Future<Output = Result<T, Unavailable>> + use<T, W> {
        submit(&self.tasks, operations, work)
    }

    /// Runs work that keeps jobs alive. It waits behind no other, and load never turns it away.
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

    /// Waits until an operator's commands have reached all of a pool's VMs and jobs, and that is on disk.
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
    // If the writer has gone, the reply is dropped with the task.
    _ = queue.send(Task { operations, run });
    async { result.await.map_err(|_| Unavailable::Stopped) }
}

impl Turn<'_> {
    /// Gives the next operation a moment of its own, so that times alone say in what order jobs came
    /// and went, and a recorded trace replays to the same decisions.
    pub(crate) fn advance(&mut self) {
        self.now = self.now + Duration::from_micros(1);
    }

    /// Delivers a waiting job's record once it is running or has ended, and that is on disk.
    pub(crate) fn await_ready(&mut self, job: &Job) -> oneshot::Receiver<(Arc<Job>, u64)> {
        self.audience.await_ready(job.serial)
    }

    /// Delivers a pool's VMs and strays, and every later change to them once it is on disk.
    pub(crate) fn follow(&mut self, pool: Name) -> Arc<Mailbox> {
        self.audience.follow(self.fleet, pool)
    }
}
