//! A store of objects in memory, which can fail, and can kill the daemon before or after any call.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fleetfit_tasks::Objects;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::harness::Harness;

#[derive(Default)]
pub(crate) struct Bucket {
    pub(crate) objects: Mutex<BTreeMap<String, (Bytes, Instant)>>,
    pub(crate) down_until: Mutex<Option<Instant>>,
}

/// The bucket as one run of the daemon sees it.
pub(crate) struct View(pub(crate) Arc<Bucket>, pub(crate) Arc<Harness>);

impl View {
    async fn with<T>(
        &self,
        work: impl FnOnce(&mut BTreeMap<String, (Bytes, Instant)>) -> T,
    ) -> Result<T, String> {
        self.1.step("before object").await;
        if self.0.down_until.lock().is_some_and(|until| until > Instant::now()) {
            return Err("is down".into());
        }
        let result = work(&mut self.0.objects.lock());
        self.1.step("after object").await;
        Ok(result)
    }
}

#[async_trait::async_trait]
impl Objects for View {
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), String> {
        self.with(|all| drop(all.insert(key.into(), (bytes, Instant::now())))).await
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, String> {
        self.with(|all| {
            all.get(key).map(|(bytes, _)| bytes.slice(range.start as usize..range.end as usize))
        })
        .await
    }

    async fn delete(&self, key: &str) -> Result<(), String> {
        self.with(|all| drop(all.remove(key))).await
    }

    async fn delete_folder(&self, folder: &str) -> Result<(), String> {
        self.with(|all| all.retain(|key, _| !key.starts_with(&format!("{folder}/")))).await
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>, String> {
        let name =
            |key: &String| Some(key.strip_prefix(folder)?[1..].split_once('/')?.0.to_owned());
        self.with(|all| Vec::from_iter(BTreeSet::from_iter(all.keys().filter_map(name)))).await
    }

    async fn age(&self, folder: &str) -> Result<Duration, String> {
        self.with(|all| {
            all.iter()
                .filter(|(key, _)| key.starts_with(folder))
                .map(|(_, (_, time))| time.elapsed())
                .min()
                .unwrap_or_default()
        })
        .await
    }
}
