//! Checks the sled store's generations and log by comparing the store with a plain map.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use fleetfit_store::{Key, MAX_VALUE_BYTES, SledStore, Store};
use rand::{RngExt, SeedableRng, rngs::StdRng};

fn files(dir: &Path, kind: &str) -> Vec<String> {
    let names = fs::read_dir(dir.join("fleetfit-store")).unwrap();
    let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.starts_with(kind)).collect()
}

#[tokio::test]
async fn it_agrees_with_a_map_across_generations_and_restarts_and_its_files_stay_few() {
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let (mut expected, mut generations) = (BTreeMap::new(), Vec::new());
    for run in 0..6 {
        let store = SledStore::open(dir.path()).unwrap();
        for step in 0..rng.random_range(40..90) {
            let [key, other] = [(); 2].map(|()| Key(2, rng.random_range(0..30), 0));
            let range = key.min(other)..key.max(other);
            let scanned = store.scan(range.clone(), usize::MAX).await.unwrap();
            assert!(
                scanned.iter().map(|(k, v)| (k, v)).eq(expected.range(range.clone())),
                "run {run}, step {step}"
            );
            if rng.random_bool(0.1) {
                store.delete(range.clone()).await.unwrap();
                expected.retain(|key, _| !range.contains(key));
            } else {
                let value =
                    vec![rng.random(); [0, 100, 3000, 100_000, MAX_VALUE_BYTES / 3][step % 5]];
                store.put(key, value.clone()).await.unwrap();
                expected.insert(key, value);
            }
        }
        drop(store);
        let kept =
            ["sled-", "log-", "scratch-", "draft-"].map(|kind| files(dir.path(), kind).len());
        assert!(matches!(kept, [1, 1..=4, 0, 0]), "{kept:?}");
        generations.extend(files(dir.path(), "sled-"));
    }
    generations.dedup();
    assert!(generations.len() >= 4, "{generations:?}");
}

#[tokio::test]
async fn a_torn_write_is_wiped_and_cannot_come_back_behind_a_later_one() {
    let dir = tempfile::tempdir().unwrap();
    let (log, writes) = (dir.path().join("fleetfit-store/log-00000000"), dir.path().join("writes"));
    let store = SledStore::open(dir.path()).unwrap();
    store.put(Key(1, 0, 0), vec![1]).await.unwrap();
    let count = fs::read(&writes).unwrap();
    store.put(Key(1, 1, 0), vec![2]).await.unwrap();
    store.put(Key(1, 2, 0), vec![3]).await.unwrap();
    drop(store);
    let mut bytes = fs::read(&log).unwrap();
    bytes[40] ^= 1;
    fs::write(&log, bytes).unwrap();
    fs::write(&writes, count).unwrap();

    SledStore::open(dir.path()).unwrap().put(Key(1, 1, 0), vec![4]).await.unwrap();
    let entries = SledStore::open(dir.path()).unwrap().scan(Key::ALL, usize::MAX).await.unwrap();
    assert_eq!(entries, [(Key(1, 0, 0), vec![1]), (Key(1, 1, 0), vec![4])]);
}

#[tokio::test]
async fn files_that_are_not_its_own_are_never_touched() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("sled")).unwrap();
    let theirs = ["log", "lock", "writes.new", "sled/notes"].map(|name| dir.path().join(name));
    theirs.iter().for_each(|path| fs::write(path, "mine").unwrap());
    for _ in 0..2 {
        SledStore::open(dir.path()).unwrap().put(Key(1, 0, 0), vec![7]).await.unwrap();
    }
    fs::remove_file(dir.path().join("fleetfit-store/current")).unwrap();
    SledStore::set_aside(dir.path()).unwrap();

    let notes = dir.path().join("fleetfit-store/notes");
    fs::create_dir(notes.parent().unwrap()).unwrap();
    fs::write(&notes, "mine").unwrap();
    let refusal = SledStore::open(dir.path()).unwrap().put(Key(1, 0, 0), vec![7]).await;
    assert!(refusal.unwrap_err().to_string().contains("is not fleetfit's") && notes.exists());

    fs::write(dir.path().join("writes"), "mine").unwrap();
    let refusal = SledStore::open(dir.path()).err().unwrap().to_string();
    assert!(refusal.contains("is not fleetfit's"), "{refusal}");
    for path in theirs.iter().chain([&dir.path().join("writes")]) {
        assert_eq!(fs::read_to_string(path).unwrap(), "mine");
    }
}
