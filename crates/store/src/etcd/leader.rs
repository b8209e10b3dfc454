//! Leader election, and the store that the leader writes to.
//!
//! Safety does not depend on any clock. Every write is a transaction with two conditions:
//!
//! - The `leader` entry is still the one that this term created. This fences off a deposed leader.
//! - No write has been made since the last one that this leader knows of. This makes a write safe to repeat, because a
//!   delayed copy of it can never land on top of something newer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use etcd_client::{
    Compare, CompareOp::Equal, DeleteOptions, KeyValue, PutOptions, Txn, TxnOp, TxnOpResponse,
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Cluster;
use crate::{Error, Key, Result, Store};

/// A write is abandoned after this many lease periods, even if the lease itself is still being renewed.
const WRITE_LEASES: u32 = 2;
/// The most keys that one request deletes. etcd serves nothing else while it applies a deletion, and holds every
/// deleted value in memory.
const DELETED_AT_ONCE: usize = 256;

pub struct EtcdStore {
    pub(super) cluster: Arc<Cluster>,
    pub(super) lease: i64,
    /// Identifies this term of leadership: the revision of etcd at which its `leader` entry was created.
    term: i64,
    /// The earliest time at which the lease can end. Calls are not retried after it.
    pub(super) held_until: Mutex<Instant>,
    /// The version of the `writes` key. `None` while a write's outcome is unknown.
    writes: tokio::sync::Mutex<Option<i64>>,
    /// The version of the `writes` key after the last write that is known to have succeeded. Readers use this copy,
    /// which needs no lock. If etcd has a lower version, it has been rolled back.
    settled: AtomicI64,
}

impl Cluster {
    /// Tries to become the leader. Returns `None` if another replica leads. `address` is where this replica serves.
    pub async fn campaign(self: &Arc<Self>, address: &str) -> Result<Option<Arc<EtcdStore>>> {
        let (held_until, seconds) = (self.patience(), self.lease.as_secs() as i64);
        let lease = self
            .members
            .call(|| held_until, |mut etcd| async move { etcd.lease_grant(seconds, None).await })
            .await?
            .id();
        let claim =
            TxnOp::put(self.name("leader"), address, Some(PutOptions::new().with_lease(lease)));
        let vacant = Compare::create_revision(self.name("leader"), Equal, 0);
        let txn =
            Txn::new().when([vacant]).and_then([claim, self.get("leader"), self.get("writes")]);
        // The entry's lease shows who won, and the transaction's outcome does not: an earlier try of this same call may
        // have created the entry.
        let (_, [leader, writes]) = self.transact(txn, || held_until).await?;
        let Some(leader) = leader.filter(|entry| entry.lease() == lease) else { return Ok(None) };

        let writes = writes.map_or(0, |entry| entry.version());
        let store = Arc::new(EtcdStore {
            cluster: self.clone(),
            lease,
            term: leader.create_revision(),
            held_until: Mutex::new(held_until),
            writes: Some(writes).into(),
            settled: writes.into(),
        });
        super::keep_alive::start(&store)?;
        Ok(Some(store))
    }

    fn get(&self, name: &str) -> TxnOp {
        TxnOp::get(self.name(name), None)
    }

    /// Runs a transaction. Returns whether its conditions held, and the entries `leader` and `writes` if it read them.
    /// It always reads them when the conditions fail.
    async fn transact(
        &self,
        txn: Txn,
        deadline: impl Fn() -> Instant,
    ) -> Result<(bool, [Option<KeyValue>; 2])> {
        let txn = txn.or_else([self.get("leader"), self.get("writes")]);
        let send = |mut etcd: etcd_client::Client| {
            let txn = txn.clone();
            async move { etcd.txn(txn).await }
        };
        let reply = self.members.call(deadline, send).await?;
        let mut reads = reply.op_responses().into_iter().filter_map(|response| match response {
            TxnOpResponse::Get(mut read) => Some(read.take_kvs().pop()),
            _ => None,
        });
        Ok((reply.succeeded(), [reads.next().flatten(), reads.next().flatten()]))
    }
}

impl EtcdStore {
    /// Resolves once the lease may have run out.
    pub async fn expired(&self) {
        while Instant::now() < self.deadline() {
            sleep_until(self.deadline()).await;
        }
    }

    /// Gives up the lead, so that other replicas need not wait for the lease to run out. If the call fails, they wait.
    pub async fn resign(&self) {
        let (lease, deadline) = (self.lease, self.deadline());
        _ = self
            .cluster
            .members
            .call(|| deadline, |mut etcd| async move { etcd.lease_revoke(lease).await })
            .await;
    }

    pub(super) fn deadline(&self) -> Instant {
        *self.held_until.lock()
    }

    fn check_term(&self, leader: Option<KeyValue>) -> Result<()> {
        match leader.is_some_and(|entry| entry.create_revision() == self.term) {
            true => Ok(()),
            false => Err(Error::Deposed("its lease has ended".into())),
        }
    }

    async fn write(&self, change: TxnOp) -> Result<()> {
        let (cluster, mut writes) = (&self.cluster, self.writes.lock().await);
        let before = writes
            .take()
            .ok_or_else(|| Error::Deposed("an earlier write was never settled".into()))?;
        let leads = Compare::create_revision(cluster.name("leader"), Equal, self.term);
        let in_turn = Compare::version(cluster.name("writes"), Equal, before);
        let txn = Txn::new()
            .when([leads, in_turn])
            .and_then([change, TxnOp::put(cluster.name("writes"), "", None)]);
        let limit = Instant::now() + WRITE_LEASES * cluster.lease;
        if let (false, [leader, count]) =
            cluster.transact(txn, || self.deadline().min(limit)).await?
        {
            // If this replica still leads, then an earlier try of this write took effect, and its reply was lost.
            self.check_term(leader)?;
            if count.is_none_or(|entry| entry.version() != before + 1) {
                return Err(Error::Deposed(
                    "it was rolled back, or something else wrote to it".into(),
                ));
            }
        }
        *writes = Some(before + 1);
        self.settled.store(before + 1, SeqCst);
        Ok(())
    }
}

#[async_trait::async_trait]
impl Store for EtcdStore {
    async fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
        self.write(TxnOp::put(self.cluster.data(key), value, None)).await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.cluster.scan(range, bytes, 0).await
    }

    async fn delete(&self, mut range: Range<Key>) -> Result<()> {
        while !range.is_empty() {
            let end = self.cluster.nth_key(&range, DELETED_AT_ONCE).await?.unwrap_or(range.end);
            let options = DeleteOptions::new().with_range(self.cluster.data(end));
            self.write(TxnOp::delete(self.cluster.data(range.start), Some(options))).await?;
            range.start = end;
        }
        Ok(())
    }

    /// Checks the term in a read-only transaction, which is linearizable and is not written to etcd's log.
    async fn confirm(&self) -> Result<()> {
        let (cluster, settled) = (&self.cluster, self.settled.load(SeqCst));
        let (txn, deadline) =
            (Txn::new().and_then([cluster.get("leader"), cluster.get("writes")]), self.deadline());
        let (_, [leader, writes]) = cluster.transact(txn, || deadline).await?;
        self.check_term(leader)?;
        match writes.map_or(0, |entry| entry.version()) < settled {
            true => Err(Error::Deposed("it was rolled back".into())),
            false => Ok(()),
        }
    }
}
