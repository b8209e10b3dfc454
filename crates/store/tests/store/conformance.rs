//! What every `Store` must do.

use fleetfit_store::{Key, MAX_VALUE_BYTES, Store};

fn value(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

async fn all(store: &dyn Store, mut range: std::ops::Range<Key>) -> Vec<(Key, Vec<u8>)> {
    let mut entries = Vec::new();
    loop {
        let page = store.scan(range.clone(), 5000).await.unwrap();
        let Some((last, _)) = page.last() else { return entries };
        range.start = last.next();
        entries.extend(page);
    }
}

pub(crate) async fn conforms(store: &dyn Store) {
    assert_eq!(store.scan(Key::ALL, usize::MAX).await.unwrap(), []);
    store.confirm().await.unwrap();

    // The keys are in order, and would not be if their numbers were stored low byte first.
    let sizes = [0, 1, 999, 1000, 1001, 8000, MAX_VALUE_BYTES];
    let entries: Vec<_> =
        sizes.iter().zip(0..).map(|(len, n)| (Key(1, n / 2 * 255, n * 255), value(*len))).collect();
    for (key, value) in entries.iter().rev() {
        store.put(*key, value.clone()).await.unwrap();
    }
    assert!(
        store.scan(Key::ALL, 0).await.unwrap().len() < entries.len(),
        "a scan ignored its limit"
    );
    assert!(all(store, Key::ALL).await == entries);
    assert!(all(store, entries[1].0..entries[3].0).await == entries[1..3]);

    let (key, _) = entries[5];
    store.put(key, value(2)).await.unwrap();
    store.delete(entries[1].0..key).await.unwrap();
    store.delete(key.next()..Key::ALL.end).await.unwrap();
    assert_eq!(all(store, Key::ALL).await, [entries[0].clone(), (key, value(2))]);
}
