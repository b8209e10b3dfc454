//! Recovery after a crash at any write, and after damage to any value.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use fleetfit_core::*;
use fleetfit_store::{Error, Key, MemoryStore, Recovered, Result, Store};

/// Fails every write after the given number.
struct Dying(Arc<MemoryStore>, AtomicIsize);

impl Dying {
    fn write(&self) -> Result<&MemoryStore> {
        let alive = self.1.fetch_sub(1, SeqCst) > 0;
        if alive { Ok(&self.0) } else { Err(std::io::Error::other("killed").into()) }
    }
}

#[async_trait::async_trait]
impl Store for Dying {
    async fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
        self.write()?.put(key, value).await
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.0.scan(range, bytes).await
    }

    async fn delete(&self, range: Range<Key>) -> Result<()> {
        self.write()?.delete(range).await
    }
}

async fn read(store: Arc<dyn Store>) -> Result<Recovered> {
    Recovered::read(store, Retention::default()).await
}

/// Writes groups and snapshots that each take several chunks. Leaves the last acknowledged state.
async fn work(store: Arc<dyn Store>, acknowledged: &mut Snapshot) -> Result<()> {
    let recovered = read(store).await?;
    let journal = recovered.open_journal().await?;
    let (mut fleet, mut end, now) = (recovered.fleet, recovered.end, Timestamp::from_secs(1));
    fleet.begin("test", Epoch(1), now);
    fleet
        .configure(&[PoolSpec::new("default", [VmType::new("t", "cpu=8".parse().unwrap())])], now)
        .unwrap();
    for group in 0..5 {
        for _ in 0..80 {
            let mut job = JobSpec::new(
                JobId::new(&fleet.revision().to_string()).unwrap(),
                "cpu=3".parse().unwrap(),
            );
            job.labels = (0..32).map(|key| (key.to_string(), "x".repeat(256))).collect();
            fleet.place(job, now).unwrap();
        }
        end = journal.append(end, fleet.drain_events().as_slice()).await?;
        *acknowledged = fleet.snapshot();
        if group % 2 == 1 {
            journal.checkpoint(end, fleet.snapshot(), 160).await?;
        }
    }
    Ok(())
}

async fn written() -> (Arc<MemoryStore>, Snapshot) {
    let (store, mut state) = (Arc::<MemoryStore>::default(), Fleet::default().snapshot());
    work(store.clone(), &mut state).await.unwrap();
    (store, state)
}

#[tokio::test]
async fn scenario_29_a_crash_at_any_write_keeps_exactly_what_was_acknowledged() {
    for writes in 0.. {
        let (store, mut acknowledged) =
            (Arc::<MemoryStore>::default(), Fleet::default().snapshot());
        let finished =
            work(Arc::new(Dying(store.clone(), writes.into())), &mut acknowledged).await.is_ok();
        assert!(
            read(store.clone()).await.unwrap().fleet.snapshot() == acknowledged,
            "after {writes} writes"
        );
        if finished {
            assert!(writes > 20, "the groups were meant to take several writes each");
            break;
        }
        // What the crash left half written must not confuse the next run.
        work(store.clone(), &mut acknowledged).await.unwrap();
        assert!(
            read(store).await.unwrap().fleet.snapshot() == acknowledged,
            "after {writes} writes"
        );
    }
}

#[tokio::test]
async fn history_is_read_from_its_floor_and_no_further_back() {
    let (store, state) = written().await;
    let journal = read(store).await.unwrap().open_journal().await.unwrap();
    assert_eq!((journal.floor(), state.revision()), (320, 600));
    assert!(matches!(journal.read(319, 600).await, Err(Error::Trimmed { floor: 320 })));
    let mut revisions = vec![320];
    while let Some(&last @ ..600) = revisions.last() {
        revisions.extend(journal.read(last, 600).await.unwrap().iter().map(|event| event.revision));
    }
    assert_eq!(revisions, Vec::from_iter(320..=600));
}

#[tokio::test]
async fn scenario_31_a_flipped_or_missing_value_never_gives_another_fleet() {
    let (store, state) = written().await;
    let entries = store.scan(Key::ALL, usize::MAX).await.unwrap();
    let mut refused = 0;
    // The loss of the very last entry looks like a crash here; the sled store's own count catches it.
    for (key, value) in &entries[..entries.len() - 1] {
        let mut flipped = value.clone();
        flipped[value.len() / 2] ^= 1;
        for damaged in [Some(flipped), None] {
            match damaged {
                Some(value) => store.put(*key, value).await.unwrap(),
                None => store.delete(*key..key.next()).await.unwrap(),
            }
            match read(store.clone()).await {
                Ok(recovered) => assert!(recovered.fleet.snapshot() == state, "{key:?}"),
                Err(Error::Damaged(_)) => refused += 1,
                Err(Error::NewerFormat(_)) if *key == Key(0, 0, 0) => refused += 1,
                Err(other) => panic!("{other}"),
            }
        }
        store.put(*key, value.clone()).await.unwrap();
    }
    assert!(refused >= 16, "only {refused} were refused");
}

#[tokio::test]
async fn a_follower_notices_that_its_store_was_replaced() {
    let (store, state) = written().await;
    let mut follower = read(store.clone()).await.unwrap();
    follower.catch_up_from(store).await.unwrap();
    let restored = Arc::<MemoryStore>::default();
    fleetfit_store::Journal::seed(restored.clone(), state).await.unwrap();
    for replacement in [Arc::default(), restored.clone()] {
        assert!(matches!(follower.catch_up_from(replacement).await, Err(Error::Damaged(_))));
    }
    read(restored.clone()).await.unwrap().catch_up_from(restored).await.unwrap();
}

#[tokio::test]
async fn a_record_larger_than_any_value_is_read_back_from_the_journal_a_snapshot_and_a_backup() {
    let store = Arc::<MemoryStore>::default();
    let recovered = read(store.clone()).await.unwrap();
    let journal = recovered.open_journal().await.unwrap();
    let (mut fleet, now) = (recovered.fleet, Timestamp::from_secs(1));
    let noise: String = (0..200_000).map(|_| format!("{:016x}", rand::random::<u64>())).collect();
    let huge =
        VmType { instance_type: Some(noise.into()), ..VmType::new("t", "cpu=8".parse().unwrap()) };
    fleet.begin("test", Epoch(1), now);
    fleet.configure(&[PoolSpec::new("default", [huge])], now).unwrap();
    fleet.place(JobSpec::new(JobId::new("a").unwrap(), "cpu=1".parse().unwrap()), now).unwrap();
    let end = journal.append(recovered.end, fleet.drain_events().as_slice()).await.unwrap();
    for _ in 0..2 {
        let entries = store.scan(Key::ALL, usize::MAX).await.unwrap();
        assert!(entries.iter().all(|(_, value)| value.len() <= fleetfit_store::MAX_VALUE_BYTES));
        let recovered = read(store.clone()).await.unwrap();
        recovered.verify().await.unwrap();
        assert!(recovered.fleet.snapshot() == fleet.snapshot());
        journal.checkpoint(end, fleet.snapshot(), 1).await.unwrap();
    }
    let file = fleetfit_store::backup::write(fleet.snapshot()).flatten().collect::<Vec<_>>();
    assert!(fleetfit_store::backup::read(&file[..]).unwrap().snapshot() == fleet.snapshot());
}
