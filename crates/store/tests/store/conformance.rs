//! What every `Store` must do.

use fleetfit_store::{Key, MAX_VALUE_BYTES, MemoryStore, SledStore, Store};

const ALL: std::ops::Range<Key> = Key(0, 0, 0)..Key(3, 0, 0);

fn value(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

pub(crate) async fn conforms(store: &dyn Store) {
    assert_eq!(store.scan(ALL, usize::MAX).await.unwrap(), []);
    store.confirm().await.unwrap();

    // The keys are in order, and would not be if their numbers were stored low byte first.
    let sizes = [0, 1, 3999, 4000, 4001, 8000, MAX_VALUE_BYTES];
    let entries: Vec<_> =
        sizes.iter().zip(0..).map(|(len, n)| (Key(1, n / 2 * 255, n * 255), value(*len))).collect();
    for (key, value) in entries.iter().rev() {
        store.put(*key, value.clone()).await.unwrap();
    }
    let mut paged = Vec::new();
    while let page = store
        .scan(paged.last().map_or(ALL.start, |(key, _): &(Key, _)| key.next())..ALL.end, 0)
        .await
        .unwrap()
        && !page.is_empty()
    {
        assert!(page.len() < entries.len(), "a scan ignored its limit");
        paged.extend(page);
    }
    assert!(paged == entries);
    assert!(store.scan(entries[1].0..entries[3].0, usize::MAX).await.unwrap() == entries[1..3]);

    let (key, _) = entries[5];
    store.put(key, value(2)).await.unwrap();
    store.delete(entries[1].0..key).await.unwrap();
    store.delete(key.next()..ALL.end).await.unwrap();
    assert_eq!(store.scan(ALL, usize::MAX).await.unwrap(), [entries[0].clone(), (key, value(2))]);
}

#[tokio::test]
async fn memory_conforms() {
    conforms(&MemoryStore::default()).await;
}

#[tokio::test]
async fn sled_conforms() {
    let dir = tempfile::tempdir().unwrap();
    conforms(&SledStore::open(dir.path()).unwrap()).await;
}
