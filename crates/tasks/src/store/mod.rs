//! Where tasks' inputs, logs and outputs are kept.
//!
//! Each submission has a folder, `FLEET/FOLDER`, and no object in it ever changes. Only what the journal
//! names is read, so whatever a crash or a deposed leader leaves there does no harm.
//!
//! | object | holds |
//! |---|---|
//! | `inputs.N` | part N of the archive of inputs |
//! | `ATTEMPT-outputs.N` | part N of an attempt's archive of outputs |
//! | `ATTEMPT-receipt.N` | part N of the list of files that an attempt delivered to their URLs |
//! | `ATTEMPT-stdout.END`, `ATTEMPT-stderr.END` | the page of a log that ends at the byte END |

mod blob;
mod bucket;
mod folder;
mod log;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fleetfit_config::{Config, TaskStore};
use fleetfit_core::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::error::Result;
use crate::{Error, ErrorKind};
pub(crate) use blob::{Blob, PART_BYTES};
pub(crate) use log::{Log, PAGE_BYTES, STREAMS};

const PROBE: &str = "probe";
const SHORTEST_PATIENCE: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(20);

/// The objects in a folder or a bucket. Each error is worded to follow "the store" in a sentence.
#[async_trait::async_trait]
pub trait Objects: Send + Sync + 'static {
    /// Stores an object, whole or not at all. Success means that the object would survive a power cut.
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), String>;

    /// Reads a range of an object. `None` if there is no such object.
    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, String>;

    /// Deletes an object. It is not an error if there is none.
    async fn delete(&self, key: &str) -> Result<(), String>;

    async fn delete_folder(&self, folder: &str) -> Result<(), String>;

    /// The names of the folders in a folder.
    async fn folders(&self, folder: &str) -> Result<Vec<String>, String>;

    /// How long ago anything was last written in a folder.
    async fn age(&self, folder: &str) -> Result<Duration, String>;

    /// Fails if the store is known to be full. This must not make any network call.
    fn check_room(&self) -> Result<(), String> {
        Ok(())
    }
}

/// Opens the store that the settings name, without touching it yet. `None` for a replica whose settings name none.
pub fn open_store(config: &Config) -> Result<Option<Arc<dyn Objects>>, String> {
    Ok(Some(match &config.tasks.store {
        None if config.etcd.is_some() => return Ok(None),
        None => Arc::new(folder::Folder::new(config.data_dir.join("tasks"))),
        Some(TaskStore::Folder(path)) => Arc::new(folder::Folder::new(path.clone())),
        Some(store @ (TaskStore::S3(bucket) | TaskStore::Google(bucket))) => {
            Arc::new(bucket::Bucket::in_cloud(store, bucket)?)
        }
        Some(_) => return Err("is of a kind that this build lacks".into()),
    }))
}

/// One fleet's part of a store. It also tracks whether the store works.
pub(crate) struct Store {
    objects: Option<Arc<dyn Objects>>,
    fleet_id: Name,
    /// The timeout for one read or write, so that a store which hangs is treated like one that fails.
    patience: Duration,
    /// The outcome of the last write. `None` before the first.
    last_write: Mutex<Option<Result<()>>>,
    /// Notified when a write fails.
    pub(crate) failed: Notify,
}

fn failure(cause: String) -> Error {
    ErrorKind::StoreFailed.error(format!("the store of tasks' logs and files {cause}"))
}

/// Makes a call to the store, and fails it if there is no answer within `limit`.
async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, String>>) -> Result<T> {
    let outcome = tokio::time::timeout(limit, call).await;
    outcome.unwrap_or(Err(format!("did not answer within {limit:?}"))).map_err(failure)
}

impl Store {
    pub(crate) fn new(
        objects: Option<Arc<dyn Objects>>,
        fleet_id: Name,
        patience: Duration,
    ) -> Self {
        let patience = patience.max(SHORTEST_PATIENCE);
        Self { objects, fleet_id, patience, last_write: Mutex::default(), failed: Notify::new() }
    }

    fn objects(&self) -> Result<&dyn Objects> {
        self.objects.as_deref().ok_or_else(|| {
            ErrorKind::NotSetUp.error(
                "replicas need a store for tasks' logs and files that all of them reach; \
                 set tasks.store to s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or a shared folder",
            )
        })
    }

    fn key(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.fleet_id)
    }

    /// Checks that a new task's results could be stored, judging by the free room and the last write.
    pub(crate) async fn check(&self) -> Result<()> {
        let full = |cause| Error { kind: ErrorKind::Full, ..failure(cause) };
        self.objects()?.check_room().map_err(full)?;
        let last = self.last_write.lock().clone();
        match last {
            Some(outcome) => outcome,
            None => self.probe().await,
        }
    }

    /// Writes, reads and deletes a small object, so that a missing permission shows before a result is lost.
    pub(crate) async fn probe(&self) -> Result<()> {
        let (objects, key) = (self.objects()?, format!("{}/{PROBE}", self.fleet_id));
        let trial = async {
            objects.put(&key, Bytes::from_static(b"?")).await?;
            objects.get(&key, 0..1).await?;
            objects.delete(&key).await
        };
        self.note(within(PROBE_TIMEOUT, trial).await)
    }

    async fn put(&self, folder: &str, name: &str, bytes: Bytes) -> Result<()> {
        self.note(within(self.patience, self.objects()?.put(&self.key(folder, name), bytes)).await)
    }

    fn note(&self, outcome: Result<()>) -> Result<()> {
        *self.last_write.lock() = Some(outcome.clone());
        outcome.inspect_err(|_| self.failed.notify_one())
    }

    async fn get(&self, folder: &str, name: &str, range: Range<u64>) -> Result<Bytes> {
        let (key, size) = (self.key(folder, name), range.end - range.start);
        let bytes = within(self.patience, self.objects()?.get(&key, range)).await?;
        bytes.filter(|it| it.len() as u64 == size).ok_or_else(|| {
            ErrorKind::NoOutputs
                .error(format!("{key} is no longer in the store of tasks' logs and files"))
        })
    }

    /// Deletes an object, and ignores a failure. What is left is deleted later, with its folder.
    async fn delete(&self, folder: &str, name: &str) {
        if let Ok(objects) = self.objects() {
            _ = within(self.patience, objects.delete(&self.key(folder, name))).await;
        }
    }

    pub(crate) async fn delete_folder(&self, folder: &str) -> Result<()> {
        self.objects()?.delete_folder(&format!("{}/{folder}", self.fleet_id)).await.map_err(failure)
    }

    pub(crate) async fn folders(&self) -> Result<Vec<String>> {
        self.objects()?.folders(&self.fleet_id).await.map_err(failure)
    }

    pub(crate) async fn age(&self, folder: &str) -> Result<Duration> {
        self.objects()?.age(&format!("{}/{folder}", self.fleet_id)).await.map_err(failure)
    }
}
