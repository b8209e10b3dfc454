//! The calls that the daemon's services make. Every answer is of what has been committed.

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

/// The inputs that are taken in at once. Each holds a part in memory.
const UPLOADS: usize = 32;

#[derive(Clone)]
pub struct Tasks(Arc<Inner>);

struct Inner {
    context: Arc<Context>,
    rng: Mutex<StdRng>,
    uploads: Semaphore,
    /// Folders of the store for the janitor to delete, unless a submission has them.
    discards: mpsc::UnboundedSender<Name>,
}

/// What tasks are made of, besides the engine.
#[non_exhaustive]
pub struct Parts {
    pub settings: TaskSettings,
    /// `None` if the daemon has nowhere to keep logs and files.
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
    /// The task's.
    pub exact_id: String,
    /// Counted from one.
    pub attempt: usize,
    pub size: u64,
    /// Empty unless some of the paths to fetch are missing from it.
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

    /// Up to `most` tasks whose places are above `after`.
    pub async fn list(&self, filter: Filter, after: u64, most: usize) -> Result<Listing> {
        self.engine().call(move |books, fleet, _| books.list(&filter, after, most, fleet)).await
    }

    /// The newest submissions, newest first. With a team, only its own.
    pub async fn newest(&self, team: Name, most: usize) -> Result<Vec<Summary>> {
        self.engine().call(move |books, fleet, _| Ok(books.newest(&team, most, fleet))).await
    }

    /// As [`Books::resolve`](crate::Books::resolve). The other calls take any id, so a team's must pass this first.
    pub async fn resolve(&self, id: &str, team: &Name) -> Result<(String, Name)> {
        let (id, team) = (id.to_owned(), team.clone());
        self.engine().call(move |books, _, _| books.resolve(&id, &team)).await
    }

    /// How the tasks that an id names stand, as soon as all have ended, or else after `patience`.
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

    /// Returns how many tasks it cancelled. Those that run end once their commands have stopped.
    pub async fn cancel(&self, id: &str) -> Result<u64> {
        self.in_slices(id, |books, id, below, fleet, now| books.cancel(id, below, fleet, now)).await
    }

    /// Queues ended tasks again, and returns how many. Of an array, those that succeeded need `all`.
    pub async fn rerun(&self, id: &str, all: bool) -> Result<u64> {
        self.in_slices(id, move |books, id, from, fleet, _| books.rerun(id, all, from, fleet)).await
    }

    /// It goes on if its caller gives up, so that an array is not left half done.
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

    /// Lets a pool's tasks start and expire again after a restore. Returns how many that had not ended were held.
    pub async fn lift_hold(&self, pool: &Name) -> Result<u64> {
        let pool = pool.clone();
        self.engine().call(move |books, fleet, now| Ok(books.lift_hold(&pool, fleet, now))).await
    }

    /// Asks a VM how many warm tasks are in use there that are newer than a restored backup. The error says why it cannot.
    pub async fn unknown_handed(&self, vm: &fleetfit_core::Vm) -> Result<usize, String> {
        executor::unknown_handed(&self.0.context, vm).await
    }

    /// The outputs of one attempt, counted from one. Zero is the last that has any, once the task has ended.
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
        // Outputs from before a rerun must not pass for the rerun's own, unless that never began.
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

    /// The next bytes of the archive, from an offset that is less than its size.
    pub async fn read_outputs(&self, outputs: &Outputs, offset: u64) -> Result<Bytes> {
        let read = self.0.context.store.read(&outputs.given.folder, &outputs.blob, offset).await;
        if read.is_err() {
            // That the task has been forgotten meanwhile would be the better explanation.
            self.one(&outputs.exact_id).await?;
        }
        read
    }

    /// What an attempt at a task with a workspace has delivered.
    pub async fn receipt(&self, given: &Submitted, end: &End) -> Result<Receipt> {
        let Some(blob) = &end.outputs else { return Ok(Receipt::default()) };
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < blob.size {
            bytes.extend(self.0.context.store.read(&given.folder, blob, bytes.len() as u64).await?);
        }
        rmp_serde::from_slice(&bytes)
            .map_err(|cause| ErrorKind::NoOutputs.error(format!("its receipt is damaged: {cause}")))
    }

    /// The settings of the pool that a task of this team would get by this name.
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
