//! The etcd store on its own: conformance, fencing, and writes whose outcome is unknown.

use std::time::Duration;

use fleetfit_store::etcd::{Cluster, ConnectOptions};
use fleetfit_store::{Error, Key, Store};

use super::etcd::{Etcd, Hold, Relay};
use crate::daemon::{PATIENCE, eventually};

#[path = "../../../crates/store/tests/store/conformance.rs"]
mod conformance;

const KEY: Key = Key(2, 1, 1);
/// Long enough that a slow machine does not lose it.
const LONG_LEASE: Duration = Duration::from_secs(8);

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn etcd_conforms_and_keeps_fleets_apart() {
    let etcd = Etcd::start(3).await;
    for prefix in ["/fleet/data", "/fleet"] {
        let cluster = Cluster::new(&etcd.addresses, ConnectOptions::new(), prefix, LONG_LEASE);
        conformance::conforms(&*cluster.campaign("a").await.unwrap().unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_deposed_leader_can_neither_write_nor_read_as_current() {
    let etcd = Etcd::start(1).await;
    let cluster = etcd.cluster("/fleet");
    let old = cluster.campaign("old").await.unwrap().unwrap();
    old.put(KEY, b"old".into()).await.unwrap();
    assert!(cluster.campaign("new").await.unwrap().is_none());
    old.resign().await;
    let new = cluster.campaign("new").await.unwrap().unwrap();
    assert!(matches!(old.confirm().await, Err(Error::Deposed(_))));
    assert!(matches!(old.put(KEY, b"stale".into()).await, Err(Error::Deposed(_))));
    assert!(matches!(old.delete(Key::ALL).await, Err(Error::Deposed(_))));
    assert_eq!(new.scan(Key::ALL, 0).await.unwrap(), [(KEY, b"old".into())]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_write_whose_reply_or_request_is_held_up_takes_effect_once() {
    let etcd = Etcd::start(1).await;
    for (prefix, hold) in [("/a", Hold::Replies), ("/b", Hold::Everything)] {
        // The first endpoint goes through the relay, and the second is the way round it.
        let relay = Relay::to(&etcd.addresses).await;
        let cluster = Cluster::new(
            &[&relay.addresses[..], &etcd.addresses].concat(),
            ConnectOptions::new(),
            prefix,
            LONG_LEASE,
        );
        let store = cluster.campaign("a").await.unwrap().unwrap();
        relay.hold.send_replace(hold);
        store.put(KEY, b"first".into()).await.unwrap();
        store.put(KEY, b"second".into()).await.unwrap();
        // The first try now arrives, late.
        relay.hold.send_replace(Hold::Nothing);
        let relayed = Cluster::new(&relay.addresses, ConnectOptions::new(), prefix, LONG_LEASE);
        eventually("the relay passes calls again", async || relayed.view().await.ok()).await;
        store.put(KEY.next(), Vec::new()).await.unwrap();
        assert_eq!(store.scan(Key::ALL, 0).await.unwrap()[0], (KEY, b"second".into()));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_write_that_never_gets_through_is_given_up_though_the_lease_is_renewed() {
    let etcd = Etcd::start(1).await;
    let relay = Relay::to(&etcd.addresses).await;
    let cluster = Cluster::new(&relay.addresses, ConnectOptions::new(), "/a", LONG_LEASE / 2);
    let store = cluster.campaign("a").await.unwrap().unwrap();
    relay.hold.send_replace(Hold::LargeRequests);
    let write = tokio::time::timeout(PATIENCE, store.put(KEY, vec![7; 100_000])).await.unwrap();
    assert!(write.unwrap_err().to_string().contains("no answer in time"));
    store.confirm().await.unwrap();
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_leader_whose_thread_is_busy_keeps_its_lease() {
    let etcd = Etcd::start(1).await;
    let store = etcd.cluster("/fleet").campaign("busy").await.unwrap().unwrap();
    std::thread::sleep(super::etcd::LEASE * 2);
    store.put(KEY, b"still leading".into()).await.unwrap();
}
