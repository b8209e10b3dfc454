//! Seeded runs of every command, compared with recorded hashes of all that the fleet said and stored.
//!
//! A change that should not alter behaviour must leave `hashes.txt` as it is. After one that should,
//! record the file again with `FLEETFIT_TEST_RECORD=1 cargo test -p fleetfit-core recorded`, and say
//! in the commit why the decisions changed.

mod dice;
mod run;
mod settings;

use std::collections::BTreeSet;

use run::Run;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/core/recorded/hashes.txt");

/// Each must turn up in some event, or the hashes would say nothing about the code behind it.
const MUST_BE_SEEN: &[&str] = &[
    "a ready VM had room for it",
    "a stray has taken the pool to its limit",
    "an empty VM gives way to it",
    "can close once its jobs have moved",
    "is draining: ",
    "it is queued at the pool's limit",
    "it is queued until the pool's limits are raised",
    "it reached max_vm_age",
    "it was launched with other settings",
    "it was not confirmed in time",
    "its lease expired",
    "its new VM is gone",
    "its zone is no longer configured",
    "jobs in a row blamed it",
    "VMs failed to start",
    " is now ",
];

#[test]
fn decisions_and_snapshots_are_the_recorded_ones() {
    let seeds = std::env::var("FLEETFIT_TEST_RECORDED_SEEDS").map_or(120, |it| it.parse().unwrap());
    let (mut lines, mut reasons) = (String::new(), BTreeSet::new());
    for seed in 0..seeds {
        let outcome = Run::play(seed);
        lines += &format!("{seed} {outcome}\n");
        reasons.extend(outcome.reasons);
    }
    if std::env::var_os("FLEETFIT_TEST_RECORD").is_some() {
        std::fs::write(FILE, &lines).unwrap();
    }
    let recorded = std::fs::read_to_string(FILE).unwrap();
    let changed: Vec<_> = lines.lines().zip(recorded.lines()).filter(|(a, b)| a != b).collect();
    assert!(
        changed.is_empty(),
        "{} seed(s) changed; now, and recorded: {changed:#?}",
        changed.len()
    );
    assert_eq!(lines.lines().count(), recorded.lines().count());
    for part in MUST_BE_SEEN {
        assert!(reasons.iter().any(|reason| reason.contains(part)), "no event says {part:?}");
    }
}
