//! The traps in sled's own files.

use std::fs;

use fleetfit_store::{Key, MAX_VALUE_BYTES, SledStore, Store};

#[tokio::test]
async fn nothing_goes_to_the_blob_files_that_sled_never_syncs() {
    let dir = tempfile::tempdir().unwrap();
    let store = SledStore::open(dir.path()).unwrap();
    for n in 0..40 {
        let len = [MAX_VALUE_BYTES, 4000, 100_000, 100][n % 4];
        store.put(Key(2, n as u64, 0), vec![1; len]).await.unwrap();
        store.delete(Key(2, 0, 0)..Key(2, n as u64 / 2, 0)).await.unwrap();
        assert_eq!(fs::read_dir(dir.path().join("sled/blobs")).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn scenario_29_an_unfinished_snapshot_of_sleds_own_is_cleared() {
    let dir = tempfile::tempdir().unwrap();
    SledStore::open(dir.path()).unwrap().put(Key(1, 0, 0), vec![7]).await.unwrap();
    fs::write(dir.path().join("sled/snap.00000000FFFFFFFF.generating"), "").unwrap();
    let entries = SledStore::open(dir.path()).unwrap().scan(Key(0, 0, 0)..Key(2, 0, 0), 0).await;
    assert_eq!(entries.unwrap(), [(Key(1, 0, 0), vec![7])]);
}

#[tokio::test]
async fn scenario_29_a_first_start_that_was_killed_begins_again() {
    let dir = tempfile::tempdir().unwrap();
    drop(SledStore::open(dir.path()).unwrap());
    fs::write(dir.path().join("sled/conf"), "segment_si").unwrap();
    let store = SledStore::open(dir.path()).unwrap();
    assert_eq!(store.scan(Key(0, 0, 0)..Key(2, 0, 0), 0).await.unwrap(), []);
}

#[tokio::test]
async fn writes_survive_in_order_as_the_log_wraps_round() {
    let dir = tempfile::tempdir().unwrap();
    let mut expected = std::collections::BTreeMap::new();
    for run in 0..5u8 {
        let store = SledStore::open(dir.path()).unwrap();
        assert!(
            store.scan(Key::ALL, usize::MAX).await.unwrap() == Vec::from_iter(expected.clone())
        );
        // Each run stops at another point of the log, and overwrites and deletes what earlier ones wrote.
        for n in 0..10 + 13 * u64::from(run) {
            let (key, value) =
                (Key(2, n % 17, 0), vec![run + n as u8; 100_000 + 3001 * n as usize]);
            store.put(key, value.clone()).await.unwrap();
            expected.insert(key, value);
        }
        if run == 2 {
            store.delete(Key(2, 3, 0)..Key(2, 9, 0)).await.unwrap();
            expected.retain(|key, _| !(3..9).contains(&key.1));
        }
    }
}
