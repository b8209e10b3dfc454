//! The calls about tasks that the daemon's services make. Every answer reflects only what has been committed.

mod janitor;
mod logs;
mod submit;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fleetfit_config::TaskSettings;
use fleetfit_core::{Name, PoolSpec};
use fleetfit_storage::Storages;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::sync::{Semaphore, mpsc};

use crate::books::{Filter, Listing, Submitted, Summary};
use crate::error::Result;
use crate::executor::{self, Context};
use crate::store::{Blob, Store};
use crate::{Attempt, Dial, End, Engine, ErrorKind, Objects, Receipt, Sealer};
pub use logs::LogCursor;

/// The most uploads of inputs at once. Each holds one part in memory.
const UPLOADS: usize = 32;

#[derive(Clone)]
pub struct Tasks(Arc<Inner>);

struct Inner {
    context: Arc<Context>,
    rng: Mutex<StdRng>,
    uploads: Semaphore,
    /// Sends the janitor folders of the store to delete, unless a submission uses them.
    discards: mpsc::UnboundedSender<Name>,
}

/// What the `Tasks` service is built from, besides the engine.
#[non_exhaustive]
pub struct Parts {
    pub settings: TaskSettings,
    /// The store of logs and files. `None` if the daemon has nowhere to keep them.
    pub objects: Option<Arc<dyn Objects>>,
    pub dial: Arc<dyn Dial>,
    pub sealer: Sealer,
    pub storage: Storages,
}

impl Parts {
    pub fn new(
        settings: TaskSettings,
        objects: Option<Arc<dyn Objects>>,
        dial: Arc<dyn Dial>,
        sealer: Sealer,
    ) -> Self {
        Self { settings, objects, dial, sealer, storage: Storages::default() }
    }
}

/// The archive of one attempt's outputs.
#[non_exhaustive]
pub struct Outputs {
    pub given: Arc<Submitted>,
    /// The task's exact id, as in `Submitted::exact`.
    pub exact_id: String,
    /// The attempt's number, counted from one.
    pub attempt: usize,
    pub size: u64,
    /// Why some of the paths to fetch are missing from the archive. Empty if none is.
    pub problems: Name,
    blob: Blob,
}

impl Tasks {
    /// Returns the service, and the future that runs its executor and its janitor until the engine stops. `rng`
    /// names the submissions' folders, so it must be unpredictable outside tests.
    pub fn new(
        engine: Arc<dyn Engine>,
        fleet_id: Name,
        Parts { settings, objects, dial, sealer, storage }: Parts,
        rng: StdRng,
    ) -> (Self, impl Future<Output = ()>) {
        let context = Arc::new(Context::new(
            engine,
            (Store::new(objects, fleet_id, settings.store_timeout), storage),
            dial,
            sealer,
            settings,
        ));
        let (discards, discarded) = mpsc::unbounded_channel();
        let inner = Inner {
            context: context.clone(),
            rng: rng.into(),
            uploads: Semaphore::new(UPLOADS),
            discards: discards.clone(),
        };
        let work = async move {
            tokio::select! {
                biased;
                _ = executor::run(context.clone(), discards) => {}
                _ = janitor::run(&context, discarded) => {}
            }
        };
        (Self(Arc::new(inner)), work)
    }

    fn engine(&self) -> &dyn Engine {
        &*self.0.context.engine
    }

    /// Lists up to `most` tasks that match the filter, and whose `place` is greater than `after`.
    pub async fn list(&self, filter: Filter, after: u64, most: usize) -> Result<Listing> {
        self.engine().call(move |books, fleet, _| books.list(&filter, after, most, fleet)).await
    }

    /// The newest submissions, newest first. If `team` is not empty, only that team's.
    pub async fn newest(&self, team: Name, most: usize) -> Result<Vec<Summary>> {
        self.engine().call(move |books, fleet, _| Ok(books.newest(&team, most, fleet))).await
    }

    /// Calls [`Books::resolve`](crate::Books::resolve). The other calls do not check teams, so an id from a team's
    /// caller must pass through this first.
    pub async fn resolve(&self, id: &str, team: &Name) -> Result<(String, Name)> {
        let (id, team) = (id.to_owned(), team.clone());
        self.engine().call(move |books, _, _| books.resolve(&id, &team)).await
    }

    /// The state of the tasks that an id names. Waits up to `patience` for all of them to end.
    pub async fn summary(&self, id: &str, patience: Duration) -> Result<Summary> {
        let own = id.to_owned();
        let first = self.engine().call(move |books, fleet, _| {
            let summary = books.summary(&own, fleet)?;
            let waits = !summary.counts.have_all_ended() && !patience.is_zero();
            Ok((
                waits.then(|| books.await_end(&own)).transpose()?.map(|it| it.notified_owned()),
                summary,
            ))
        });
        let (ended, summary) = first.await?;
        let Some(ended) = ended else { return Ok(summary) };
        _ = tokio::time::timeout(patience, ended).await;
        let id = summary.exact_id();
        self.engine().call(move |books, fleet, _| books.summary(&id, fleet)).await
    }

    /// Cancels the tasks that an id names, and returns how many. A running task ends once its command has stopped.
    pub async fn cancel(&self, id: &str) -> Result<u64> {
        self.in_slices(id, |books, id, below, fleet, now| books.cancel(id, below, fleet, now)).await
    }

    /// Queues ended tasks again, and returns how many. An array's tasks that succeeded are rerun only with `all`.
    pub async fn rerun(&self, id: &str, all: bool) -> Result<u64> {
        self.in_slices(id, move |books, id, from, fleet, _| books.rerun(id, all, from, fleet)).await
    }

    /// Applies `slice` to an array, in as many turns of the engine as it takes. The work goes on even if the caller
    /// gives up, so that an array is not left half done.
    async fn in_slices<F>(&self, id: &str, slice: F) -> Result<u64>
    where
        F: Fn(
            &mut crate::Books,
            &str,
            Option<u32>,
            &mut fleetfit_core::Fleet,
            fleetfit_core::Timestamp,
        ) -> Result<(u64, Option<u32>)>,
        F: Copy + Send + 'static,
    {
        let (engine, id) = (self.0.context.engine.clone(), Name::from(id));
        let all = tokio::spawn(async move {
            let (mut total, mut cursor) = (0, None);
            loop {
                let id = id.clone();
                let done =
                    engine.decide(move |books, fleet, now| slice(books, &id, cursor, fleet, now));
                let (count, next) = done.await.ok_or_else(stopped)??;
                (total, cursor) = (total + count, next);
                if next.is_none() {
                    return Ok(total);
                }
            }
        });
        all.await.map_err(|_| stopped())?
    }

    /// Removes a task or an array that has ended, with its logs and files. Returns the number of tasks.
    pub async fn forget(&self, name: &str) -> Result<u64> {
        let name = name.to_owned();
        self.engine().call(move |books, fleet, now| books.forget(&name, fleet, now)).await
    }

    /// Lets a pool's tasks start and expire again after a restore. Returns how many unfinished tasks were held.
    pub async fn lift_hold(&self, pool: &Name) -> Result<u64> {
        let pool = pool.clone();
        self.engine().call(move |books, fleet, now| Ok(books.lift_hold(&pool, fleet, now))).await
    }

    /// Asks a VM how many of the warm tasks in use there are newer than a restored backup. The error says why the VM
    /// cannot be asked.
    pub async fn unknown_handed(&self, vm: &fleetfit_core::Vm) -> Result<usize, String> {
        executor::unknown_handed(&self.0.context, vm).await
    }

    /// Finds the outputs of one attempt, counted from one. Zero means the last attempt that has any, and requires the
    /// task to have ended.
    pub async fn outputs(&self, id: &str, attempt: usize) -> Result<Outputs> {
        let view = self.one(id).await?;
        let id = &view.id;
        let (task, none) = (&view.task, |why: &str| {
            ErrorKind::NoOutputs.error(format!("task {id:?} has no outputs: {why}"))
        });
        if view.given.request.workspace.is_some() {
            return Err(none("they go to the URLs that it was submitted with"));
        } else if view.given.request.fetch.is_empty() {
            return Err(none("it was submitted with nothing to fetch"));
        } else if attempt == 0 && !task.state.has_ended() {
            return Err(
                ErrorKind::NotEnded.error(format!("task {id:?} has not ended; wait for it"))
            );
        }
        // Outputs from before a rerun must not be taken for the rerun's own, unless the rerun never began.
        let earlier = Some(task.earlier_attempts as usize).filter(|it| *it < task.attempts.len());
        let is_meant =
            |number: usize| number == attempt || attempt == 0 && number > earlier.unwrap_or(0);
        let found =
            task.attempts.iter().enumerate().rev().filter(|(at, _)| is_meant(at + 1)).find_map(
                |(at, it)| {
                    let end = it.end.as_ref()?;
                    let (blob, problems) = (end.outputs.clone()?, end.detail.clone());
                    Some(Outputs {
                        given: view.given.clone(),
                        exact_id: view.given.exact(id),
                        attempt: at + 1,
                        size: blob.size,
                        problems,
                        blob,
                    })
                },
            );
        let has_outputs = |it: &Attempt| it.end.as_ref().is_some_and(|end| end.outputs.is_some());
        found.ok_or_else(|| match task.attempts.iter().rposition(has_outputs) {
            _ if attempt != 0 => none("there are none of that attempt"),
            Some(at) => {
                none(&format!("{}; ask for attempt {} to get its own", task.reason, at + 1))
            }
            None => none(&task.reason),
        })
    }

    /// Reads the next bytes of an archive of outputs. `offset` must be less than the archive's size.
    pub async fn read_outputs(&self, outputs: &Outputs, offset: u64) -> Result<Bytes> {
        let read = self.0.context.store.read(&outputs.given.folder, &outputs.blob, offset).await;
        if read.is_err() {
            // If the task has been forgotten meanwhile, report that instead, as the more helpful error.
            self.one(&outputs.exact_id).await?;
        }
        read
    }

    /// Reads the list of outputs that an attempt delivered, for a task with a workspace.
    pub async fn receipt(&self, given: &Submitted, end: &End) -> Result<Receipt> {
        let Some(blob) = &end.outputs else { return Ok(Receipt::default()) };
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < blob.size {
            bytes.extend(self.0.context.store.read(&given.folder, blob, bytes.len() as u64).await?);
        }
        rmp_serde::from_slice(&bytes)
            .map_err(|cause| ErrorKind::NoOutputs.error(format!("its receipt is damaged: {cause}")))
    }

    /// The settings of the pool that this team's task would run in, if it asked for the pool `name`.
    pub async fn pool(&self, team: Name, name: Name) -> Result<Arc<PoolSpec>> {
        self.engine()
            .call(move |_, fleet, now| Ok(fleet.pool(&fleet.pool_for(&team, &name)?, now)?.spec))
            .await
    }

    async fn one(&self, id: &str) -> Result<crate::TaskView> {
        let summary = self.summary(id, Duration::ZERO).await?;
        summary.task.ok_or_else(|| {
            let id = &summary.id;
            let first =
                summary.given.request.array.iter().flat_map(|it| it.iter()).next().unwrap_or(0);
            ErrorKind::Invalid
                .error(format!("{id:?} is an array; name one of its tasks, such as {id}.{first}"))
        })
    }
}

fn stopped() -> crate::Error {
    ErrorKind::Stopped
        .error("the daemon has stopped serving, and the call may have taken effect in part; retry")
}
