//! A store in etcd, shared by replicas of which one leads.
//!
//! | key, after the prefix and a zero byte | value |
//! |---|---|
//! | `leader` | the leader's address, for as long as its lease lasts |
//! | `writes` | nothing; its version counts the writes |
//! | `data/` and a [`Key`] | a value of the store |
//!
//! The zero byte keeps one fleet's keys out of another's range, whatever their prefixes.

mod keep_alive;
mod leader;
mod members;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use etcd_client::{Certificate, ConnectOptions, Identity, TlsOptions};
use etcd_client::{GetOptions, KeyValue};
pub use leader::EtcdStore;
use members::Members;
use tokio::time::Instant;

use crate::{Error, Key, Result, Store};

const DATA: &str = "data/";
/// The most values in one reply.
const MAX_PAGE: usize = 4096;

/// The part of an etcd cluster that belongs to one fleet: the keys under its prefix.
pub struct Cluster {
    members: Members,
    prefix: Vec<u8>,
    lease: Duration,
    /// The mean size of the values last read. It turns a limit in bytes into a count, since etcd limits a page only by
    /// count.
    value_bytes: AtomicUsize,
}

/// The leader and the store, as they were at one revision of etcd.
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct View {
    /// The leader's address, and a number that is new for each term of leadership. `None` if no replica leads.
    pub leader: Option<(String, i64)>,
    /// A read-only store, fixed at that revision.
    pub store: Arc<dyn Store>,
}

impl Cluster {
    /// Creates the handle, without contacting etcd. `lease` is how long the other replicas must wait before they can
    /// replace a dead leader.
    pub fn new(
        endpoints: &[String],
        options: ConnectOptions,
        prefix: &str,
        lease: Duration,
    ) -> Arc<Self> {
        let (members, prefix) =
            (Members::new(endpoints, options, lease), [prefix.as_bytes(), b"\0"].concat());
        Arc::new(Self { members, prefix, lease, value_bytes: (128 << 10).into() })
    }

    /// Uses these credentials and certificates from the next call on.
    pub fn set_options(&self, options: ConnectOptions) {
        self.members.set_options(options);
    }

    pub async fn view(self: &Arc<Self>) -> Result<View> {
        let get = |mut etcd: etcd_client::Client| async move {
            etcd.get(self.name("leader"), None).await
        };
        let deadline = self.patience();
        let mut reply = self.members.call(|| deadline, get).await?;
        let revision = reply.header().map_or(0, |header| header.revision());
        let leader = (reply.take_kvs().pop())
            .map(|entry| (String::from_utf8_lossy(entry.value()).into(), entry.create_revision()));
        Ok(View { leader, store: Arc::new(Pinned { cluster: self.clone(), revision }) })
    }

    /// The key that is `count` places after the first key of a range. `None` if the range has no more than `count`
    /// keys.
    async fn nth_key(&self, range: &Range<Key>, count: usize) -> Result<Option<Key>> {
        let options = GetOptions::new()
            .with_range(self.data(range.end))
            .with_keys_only()
            .with_limit(count as i64 + 1);
        let (start, deadline) = (self.data(range.start), self.patience());
        let get = |mut etcd: etcd_client::Client| {
            let (start, options) = (start.clone(), options.clone());
            async move { etcd.get(start, Some(options)).await }
        };
        let keys = self.members.call(|| deadline, get).await?.take_kvs();
        keys.get(count).map(|entry| self.key(entry.key())).transpose()
    }

    /// Reads the first entries of a range, as they were at etcd's revision `revision`. 0 means the newest revision.
    async fn scan(
        &self,
        range: Range<Key>,
        bytes: usize,
        revision: i64,
    ) -> Result<Vec<(Key, Vec<u8>)>> {
        let limit = (bytes / self.value_bytes.load(Relaxed)).clamp(1, MAX_PAGE);
        let options = GetOptions::new()
            .with_range(self.data(range.end))
            .with_limit(limit as i64)
            .with_revision(revision);
        let (start, deadline) = (self.data(range.start), self.patience());
        let get = |etcd: etcd_client::Client| {
            let (start, options) = (start.clone(), options.clone());
            async move {
                etcd.kv_client()
                    .max_decoding_message_size(usize::MAX)
                    .get(start, Some(options))
                    .await
            }
        };
        let entries = self.members.call(|| deadline, get).await?.take_kvs();
        let bytes: usize = entries.iter().map(|entry| entry.value().len()).sum();
        if let Some(mean) = bytes.checked_div(entries.len()) {
            // The estimate falls to a quarter at most each time. Otherwise one small value could lead to a request for
            // thousands of large ones.
            self.value_bytes.store(mean.max(self.value_bytes.load(Relaxed) / 4).max(1), Relaxed);
        }
        let entry = |(name, value): (Vec<u8>, _)| Ok((self.key(&name)?, value));
        entries.into_iter().map(KeyValue::into_key_value).map(entry).collect()
    }

    fn name(&self, name: &str) -> Vec<u8> {
        [&self.prefix, name.as_bytes()].concat()
    }

    fn data(&self, key: Key) -> Vec<u8> {
        [&self.name(DATA)[..], &key.to_bytes()].concat()
    }

    fn key(&self, name: &[u8]) -> Result<Key> {
        Key::from_bytes(name.get(self.prefix.len() + DATA.len()..).unwrap_or_default())
    }

    /// The deadline for a call that is not made under the leader's lease.
    fn patience(&self) -> Instant {
        Instant::now() + self.lease
    }
}

/// A read-only store that is fixed at one revision of etcd, so that a standby never mixes what two leaders wrote.
struct Pinned {
    cluster: Arc<Cluster>,
    revision: i64,
}

#[async_trait::async_trait]
impl Store for Pinned {
    async fn put(&self, _: Key, _: Vec<u8>) -> Result<()> {
        self.confirm().await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.cluster.scan(range, bytes, self.revision).await
    }

    async fn delete(&self, _: Range<Key>) -> Result<()> {
        self.confirm().await
    }

    async fn confirm(&self) -> Result<()> {
        Err(Error::Deposed("it is a standby".into()))
    }
}
