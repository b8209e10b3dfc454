//! A store in S3 or Google Cloud Storage, through the crate `object_store`.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fleetfit_config::TaskStore;
use fleetfit_storage::{connect, describe};
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::Objects;

pub(super) struct Bucket {
    objects: Arc<dyn ObjectStore>,
    /// Where the store is, for errors, such as `at s3://results`.
    place: String,
    prefix: String,
}

impl Bucket {
    pub(super) fn new(objects: impl ObjectStore, place: String) -> Self {
        Self { objects: Arc::new(objects), place, prefix: String::new() }
    }

    pub(super) fn in_cloud(
        store: &TaskStore,
        bucket: &fleetfit_config::Bucket,
    ) -> Result<Self, String> {
        let scheme = if matches!(store, TaskStore::S3(_)) { "s3" } else { "gs" };
        let place = format!("at {scheme}://{}", bucket.name);
        Ok(Self { objects: connect(store)?, place, prefix: bucket.prefix.clone() })
    }

    fn path(&self, key: &str) -> Path {
        format!("{}/{key}", self.prefix).into()
    }

    fn blame(&self, cause: object_store::Error) -> String {
        format!("{} fails: {}", self.place, describe(&cause))
    }

    /// Turns a "not found" error into `None`.
    fn found<T>(&self, outcome: object_store::Result<T>) -> Result<Option<T>, String> {
        match outcome {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(|cause| self.blame(cause)),
        }
    }
}

#[async_trait::async_trait]
impl Objects for Bucket {
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), String> {
        self.objects.put(&self.path(key), bytes.into()).await.map(drop).map_err(|it| self.blame(it))
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, String> {
        self.found(self.objects.get_range(&self.path(key), range).await)
    }

    async fn delete(&self, key: &str) -> Result<(), String> {
        self.found(self.objects.delete(&self.path(key)).await).map(drop)
    }

    async fn delete_folder(&self, folder: &str) -> Result<(), String> {
        let keys = self.objects.list(Some(&self.path(folder))).map_ok(|object| object.location);
        let mut deleted = self.objects.delete_stream(keys.boxed());
        while let Some(outcome) = deleted.next().await {
            self.found(outcome)?;
        }
        Ok(())
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>, String> {
        let listing = self.objects.list_with_delimiter(Some(&self.path(folder))).await;
        let folders = listing.map_err(|it| self.blame(it))?.common_prefixes;
        Ok(folders.iter().filter_map(|path| path.filename().map(Into::into)).collect())
    }

    async fn age(&self, folder: &str) -> Result<Duration, String> {
        let times = self
            .objects
            .list(Some(&self.path(folder)))
            .map_ok(|it| SystemTime::from(it.last_modified));
        let newest =
            times.try_fold(SystemTime::UNIX_EPOCH, async |newest, time| Ok(newest.max(time)));
        Ok(newest.await.map_err(|it| self.blame(it))?.elapsed().unwrap_or_default())
    }
}
