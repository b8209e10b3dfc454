//! Renews the leader's lease. The renewals have their own thread and connection, so that a leader that is busy deciding
//! or writing does not lose its lease.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::EtcdStore;
use super::members::Members;

/// Starts the thread that renews the lease. The thread runs until the store is dropped, or the lease is lost.
pub(super) fn start(store: &Arc<EtcdStore>) -> std::io::Result<()> {
    let (members, pause) = (store.cluster.members.apart(), store.cluster.lease / 5);
    let work = renew(Arc::downgrade(store), members, pause);
    let thread = std::thread::Builder::new().name("fleetfit-lease".into());
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map(|runtime| runtime.block_on(work))
    };
    thread.spawn(run).map(drop)
}

async fn renew(store: Weak<EtcdStore>, members: Members, pause: Duration) {
    loop {
        sleep(pause).await;
        let Some(store) = store.upgrade() else { return };
        let lease = store.lease;
        // Opening the stream renews the lease once, and fails if the lease has run out.
        let renew = |mut etcd: etcd_client::Client| async move {
            let sent = Instant::now();
            etcd.lease_keep_alive(lease).await.map(|_| sent)
        };
        match members.call(|| store.deadline(), renew).await {
            Ok(sent) => *store.held_until.lock() = sent + store.cluster.lease,
            Err(_) => return,
        }
    }
}
