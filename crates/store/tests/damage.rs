//! Feeds truncated and altered bytes to everything that reads what fleetfit stored. Each reader must return a fleet or
//! an error. The test fails on a panic, and if a reader exceeds a small allowance of memory.
//!
//! `FLEETFIT_TEST_DAMAGES` sets how many cases of each kind are tried.
#![allow(clippy::unwrap_used)]

use std::alloc::System;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;
use fleetfit_store::{Key, MemoryStore, Recovered, SledStore, Store, backup};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

#[global_allocator]
static ALLOCATOR: cap::Cap<System> = cap::Cap::new(System, 256 << 20);

fn rounds(share: u64) -> std::ops::Range<u64> {
    0..std::env::var("FLEETFIT_TEST_DAMAGES").map_or(3000, |count| count.parse().unwrap()) / share
}

/// Stores a fleet with every kind of record, in a snapshot and again in events after it.
async fn fill(store: Arc<dyn Store>) -> Snapshot {
    let recovered = Recovered::read(store, Retention::default()).await.unwrap();
    let journal = recovered.open_journal().await.unwrap();
    let (mut fleet, mut end, pool) = (recovered.fleet, recovered.end, Name::new("default"));
    let gpu = VmType {
        devices: vec!["gpu".into()],
        price: Price::per_hour(1.0).unwrap(),
        ..VmType::new("t", "cpu=4,gpu=2".parse().unwrap())
    };
    let mut spec =
        PoolSpec { max_vm_age: Some(Duration::from_secs(99_999)), ..PoolSpec::new(&pool, [gpu]) };
    spec.headroom =
        Some(Headroom { jobs: 1, resources: "cpu=1".parse().unwrap(), idle_after: None });
    (spec.policy.name, spec.launching.boot_time) = ("lifetime".into(), Duration::from_secs(60));
    for round in 0..2 {
        let now = Timestamp::from_secs(10_000 * (round + 1));
        fleet.begin("test", Epoch(1), now);
        spec.max_vms = Some(50 + round as u64);
        fleet.configure(std::slice::from_ref(&spec), now).unwrap();
        fleet.set_account(&pool, &"account".into(), now).unwrap();
        for n in 0..5 {
            let mut job = JobSpec::new(
                JobId::new(&format!("{round}-{n}")).unwrap(),
                "cpu=3,gpu=0.5".parse().unwrap(),
            );
            let group = Some(Group { name: "g".into(), max_per_vm: 2 });
            job.rules = Some(Arc::new(Rules {
                group,
                lease: Some(Duration::from_secs(60)),
                ..Rules::default()
            }));
            job.expected_duration = Some(Duration::from_secs(5));
            let Job { vm, spec, .. } = &*fleet.place(job, now).unwrap();
            fleet.begin_launch(*vm, Name::default(), now);
            if n < 4 {
                fleet.launch_accepted(*vm, "i".into(), now);
                fleet.vm_ready(*vm, "host".into(), now);
            }
            match n {
                0 => drop(fleet.release(&spec.id, now)),
                1 => fleet.vm_lost(*vm, "lost", now),
                4 => fleet.offering_failed(*vm, Cause::NoCapacity, "none", now),
                _ => {}
            }
        }
        fleet.set_back(now.before(Duration::from_secs(100)));
        end = journal.append(end, fleet.drain_events().as_slice()).await.unwrap();
        if round == 0 {
            journal.checkpoint(end, fleet.snapshot(), 1000).await.unwrap();
        }
    }
    fleet.snapshot()
}

fn alter(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    for _ in 0..rng.random_range(1..3) {
        let at = rng.random_range(0..=bytes.len().saturating_sub(1));
        let rest = at.min(bytes.len())..(at + 1).min(bytes.len());
        match rng.random_range(0..12) {
            0 => bytes.truncate(at),
            // MessagePack's largest number, its least, and its longest array, map and string.
            1..4 => drop(bytes.splice(rest, [0xcf, 255, 255, 255, 255, 255, 255, 255, 255])),
            4 => drop(bytes.splice(rest, [0xd3, 128, 0, 0, 0, 0, 0, 0, 0])),
            5 => drop(
                bytes.splice(rest, [*[0xdd, 0xdf, 0xdb].choose(rng).unwrap(), 255, 255, 255, 255]),
            ),
            6..9 => bytes[rest].fill(rng.random_range(0..4)),
            _ => bytes[rest].iter_mut().for_each(|byte| *byte ^= 1 << rng.random_range(0..8)),
        }
    }
}

/// Mostly alters a value's records and mends its checksum, which would otherwise catch everything.
fn damage(value: &mut Vec<u8>, rng: &mut StdRng) {
    let (block, follows) = value.split_at(value.len().saturating_sub(5));
    let (mut block, follows) = (block.to_vec(), follows[0]);
    match rng.random_range(0..10) {
        _ if block.is_empty() => return alter(value, rng),
        0 => return alter(value, rng),
        1 => alter(&mut block, rng),
        _ => {
            let mut plain = lz4_flex::block::decompress_size_prepended(&block).unwrap();
            alter(&mut plain, rng);
            block = lz4_flex::block::compress_prepend_size(&plain);
        }
    }
    block.push(follows);
    *value = [&block[..], &crc32fast::hash(&block).to_le_bytes()].concat();
}

/// What `fleetfit verify` does. Returns whether it found a sound fleet.
async fn verify(store: Arc<dyn Store>) -> Option<Snapshot> {
    let recovered = Recovered::read(store, Retention::default()).await.ok()?;
    recovered.verify().await.ok()?;
    recovered.fleet.pools(recovered.fleet.time());
    Some(recovered.fleet.snapshot())
}

#[tokio::test]
async fn damaged_values_never_panic() {
    let store = Arc::<MemoryStore>::default();
    fill(store.clone()).await;
    let (entries, mut refused) = (store.scan(Key::ALL, usize::MAX).await.unwrap(), 0);
    for seed in rounds(1) {
        let mut rng = StdRng::seed_from_u64(seed);
        let (key, value) = entries.choose(&mut rng).unwrap();
        let mut damaged = value.clone();
        damage(&mut damaged, &mut rng);
        store.put(*key, damaged).await.unwrap();
        refused += u64::from(verify(store.clone()).await.is_none());
        store.put(*key, value.clone()).await.unwrap();
    }
    // Some must get past every check, or the deep ones are not being reached.
    assert!((rounds(2).end..rounds(1).end).contains(&refused), "{refused}");
}

#[tokio::test]
async fn damaged_backups_never_panic() {
    let parts: Vec<_> = backup::write(fill(Arc::<MemoryStore>::default()).await).collect();
    let mut refused = 0;
    for seed in rounds(1) {
        let (mut rng, mut value) = (StdRng::seed_from_u64(seed), parts[1][4..].to_vec());
        damage(&mut value, &mut rng);
        let mut file = [&parts[0][..], &(value.len() as u32).to_be_bytes(), &value].concat();
        if seed % 10 == 0 {
            alter(&mut file, &mut rng);
        }
        refused +=
            u64::from(backup::read(&file[..]).map(|fleet| fleet.pools(fleet.time())).is_err());
    }
    assert!((rounds(2).end..rounds(1).end).contains(&refused), "{refused}");
}

#[tokio::test]
async fn damaged_files_give_the_same_fleet_or_none() {
    let dir = tempfile::tempdir().unwrap();
    let whole = fill(Arc::new(SledStore::open(dir.path()).unwrap())).await;
    let home = ["current", "log-00000000", "sled-00000000/db", "sled-00000000/conf", "../writes"];
    let files = home.map(|name| dir.path().join("fleetfit-store").join(name));
    let mut refused = 0;
    for seed in rounds(30) {
        let (mut rng, path) = (StdRng::seed_from_u64(seed), &files[seed as usize % files.len()]);
        let original = fs::read(path).unwrap();
        let used = original.len().min(5000);
        let mut damaged = original[..used].to_vec();
        alter(&mut damaged, &mut rng);
        fs::write(path, [&damaged, &original[used..]].concat()).unwrap();
        match SledStore::open(dir.path()) {
            Ok(store) => {
                assert!(verify(Arc::new(store)).await == Some(whole.clone()), "seed {seed}")
            }
            Err(_) => refused += 1,
        }
        fs::write(path, original).unwrap();
    }
    assert!(refused > rounds(60).end, "{refused}");
}
