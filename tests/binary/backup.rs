//! Backup, restore and verify, and the stored fixtures of each format version.

use std::fs;

use fleetfit_core::{Fleet, Retention};
use fleetfit_store::{Recovered, SledStore, backup};
use rand::{SeedableRng, rngs::StdRng};
use tokio::task::JoinSet;

use crate::daemon::*;
use crate::history::{Caller, Watched};

fn read(daemon: &Daemon, file: &str) -> Fleet {
    backup::read(&fs::read(daemon.path(file)).unwrap()[..]).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_to_exactly_its_revision() {
    let mut daemon = Daemon::serving("").await;
    let mut rng = StdRng::seed_from_u64(1);
    let load: JoinSet<_> = (0..8)
        .map(|n| Caller::new(n, &mut rng).run(daemon.placement(), Default::default()))
        .collect();
    eventually("there is load", async || (daemon.status().await.revision > 500).then_some(()))
        .await;
    let revision = daemon.json("backup fleet.bak")["revision"].as_i64().unwrap();
    eventually("the fleet moves on", async || {
        (daemon.status().await.revision > revision).then_some(())
    })
    .await;
    let mut watched = Watched::default();
    watched.follow(daemon.placement(), revision).await.unwrap();
    daemon.kill();
    load.join_all().await;

    daemon.run("restore fleet.bak --no-hold --data-dir restored");
    let store = std::sync::Arc::new(SledStore::open(&daemon.path("restored")).unwrap());
    let fleet = Recovered::read(store, Retention::default()).await.unwrap().fleet;
    assert!(fleet.snapshot() == read(&daemon, "fleet.bak").snapshot());
    let jobs = fleet.list_jobs(&"".into(), None, 0, usize::MAX).unwrap();
    let jobs =
        jobs.iter().map(|job| (job.spec.id.as_str().to_owned(), job.vm.to_string())).collect();
    assert_eq!((watched.revision, watched.live), (revision, jobs));
}

#[tokio::test]
async fn scenario_15_newer_vms_are_reported_and_kept_until_an_operator_decides() {
    let mut daemon = Daemon::serving("").await;
    daemon.run("place old cpu=8 --wait");
    daemon.run("backup fleet.bak");
    let newer =
        daemon.json("place newer cpu=8 --wait")["job"]["vm_id"].as_str().unwrap().to_owned();
    assert_eq!(daemon.cli(&["backup", "fleet.bak"]).status.code(), Some(4));
    assert!(text(&daemon.cli(&["restore", "fleet.bak", "--force"]).stderr).contains("is in use"));
    daemon.kill();

    assert_eq!(daemon.cli(&["restore", "fleet.bak"]).status.code(), Some(4));
    daemon.run("restore fleet.bak --force");
    assert_eq!(daemon.json("verify --data-dir fleetfit-data/replaced-1")["jobs"], 2);
    daemon.start().await;
    assert_ne!(daemon.json("place after cpu=8 --wait")["job"]["vm_id"], *newer);
    eventually("the stranger is reported", async || {
        daemon.run("status").contains(&newer).then_some(())
    })
    .await;
    assert_eq!(
        (daemon.cli(&["close", &newer]).status.code(), daemon.mock_vms().len()),
        (Some(4), 3)
    );
    assert_eq!(daemon.json(&format!("vms {newer}"))["vm"]["stray"], "STRAY_KIND_STRANGER");
    daemon.run(&format!("close {newer} --force"));
    eventually("it is stopped", async || (daemon.mock_vms().len() == 2).then_some(())).await;
    assert_eq!(daemon.jobs().await.len(), 2);
}

#[tokio::test]
async fn after_a_restore_nothing_is_launched_until_a_listing_succeeds() {
    let mut daemon = Daemon::serving("").await;
    daemon.run("place a cpu=8 --wait");
    daemon.run("backup fleet.bak");
    daemon.kill();
    daemon.run("restore fleet.bak --force");
    daemon.configure(
        "pools.default.provider = { kind = 'mock', finds_by_id = true, faults.no_listings = true }",
    );
    daemon.start().await;
    let said = text(&daemon.cli(&["place", "b", "cpu=8", "--wait", "--timeout", "1s"]).stderr);
    assert!(said.contains("no listing has shown") && daemon.mock_vms().len() == 1, "{said}");
    daemon.configure("");
    daemon.reload().await;
    daemon.run("place b cpu=8 --wait");
}

#[tokio::test]
async fn the_migration_and_the_mock_leave_other_files_alone() {
    let v1 = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1/fleetfit.toml");
    let mut daemon = Daemon::new(&(fs::read_to_string(v1).unwrap() + "\n[pools.new]"));
    daemon.unpack_fixture(1);
    let theirs = ["sled/db.before-upgrade", "mock/new.jsonl"]
        .map(|name| daemon.path("fleetfit-data").join(name));
    theirs.iter().for_each(|path| fs::write(path, "mine").unwrap());
    assert!(daemon.try_start().await.unwrap_err().contains("is not the mock cloud's"));
    daemon.configure(&fs::read_to_string(v1).unwrap());
    daemon.start().await;
    assert!(!daemon.path("fleetfit-data/sled/db").exists());
    assert!(theirs.iter().all(|path| fs::read(path).unwrap() == b"mine"));
}

#[tokio::test]
async fn after_a_restore_vms_take_no_jobs_and_stay_until_the_hold_is_lifted() {
    let mut daemon = Daemon::serving("").await;
    let [first, second] = ["a", "b"]
        .map(|job| daemon.json(&format!("place {job} cpu=5 --wait"))["job"]["vm_id"].clone());
    let (first, second) = (first.as_str().unwrap(), second.as_str().unwrap());
    daemon.run("backup fleet.bak");
    daemon.kill();
    assert!(
        text(&daemon.cli(&["restore", "fleet.bak", "--force"]).stderr)
            .contains("`fleetfit lift default`")
    );
    daemon.start().await;
    for line in ["release a", "release b", &format!("drain {second}")] {
        daemon.run(line);
    }
    daemon.restart().await;
    assert_eq!(daemon.json("place c cpu=1 --wait")["opened_vm"], true);
    assert_eq!(daemon.cli(&["close", first]).status.code(), Some(4));
    assert!(
        daemon.run("vms").contains("ready, held")
            && daemon.run("status").contains("2 VM(s) are held")
    );
    assert_eq!(daemon.mock_vms().len(), 3);

    assert_eq!(daemon.json(&format!("lift --vm {first}"))["vm_count"], 1);
    assert_eq!(daemon.settled().await.pools[0].vm_count, 2);
    daemon.run("release c");
    assert!(
        text(&daemon.cli(&["shutdown", "default", "--wait"]).stderr).contains("1 VM(s) are held")
    );
    assert_eq!(daemon.json("lift default")["vm_count"], 1);
    daemon.run("shutdown default --wait");
}

#[tokio::test]
async fn a_stranger_fails_a_shutdown_and_its_closing_survives_a_restart() {
    let mut daemon =
        Daemon::serving("[pools.default.provider]\nkind = 'mock'\nfaults.no_terminations = true")
            .await;
    daemon.run("backup fleet.bak");
    let stranger = daemon.json("place newer cpu=8 --wait")["job"]["vm_id"].clone();
    daemon.kill();
    daemon.run("restore fleet.bak --force");
    daemon.start().await;
    let refused = daemon.cli(&["shutdown", "default", "--force", "--wait"]);
    let remedy = format!("close {} --force", stranger.as_str().unwrap());
    assert!(
        refused.status.code() == Some(4) && text(&refused.stderr).contains(&remedy),
        "{refused:?}"
    );

    daemon.run(&remedy);
    daemon.configure("");
    daemon.restart().await;
    daemon.run("shutdown default --wait");
    assert_eq!(daemon.mock_vms(), []);
}

#[tokio::test]
async fn a_bad_backup_is_named_as_such_and_nothing_is_written() {
    let daemon = Daemon::serving("").await;
    daemon.run("place a cpu=1");
    daemon.run("backup good");
    let good = fs::read(daemon.path("good")).unwrap();
    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    for (bytes, words) in [
        (&b""[..], "is not a fleetfit backup"),
        (&good[..good.len() - 1], "is cut short or damaged: it ends too soon"),
        (&flipped, "a checksum does not match"),
        (b"fleetfit backup 99\n", "has format version 99"),
    ] {
        fs::write(daemon.path("bad"), bytes).unwrap();
        assert!(
            text(&daemon.cli(&["restore", "bad", "--data-dir", "new"]).stderr).contains(words),
            "{words}"
        );
    }
    assert!(
        text(&daemon.cli(&["verify", "--data-dir", "new"]).stderr).contains("has no fleet in it")
    );
    assert!(!daemon.path("new").exists());
}

/// `tests/fixtures/make.sh` made them.
#[tokio::test]
async fn what_each_format_version_stored_opens_whole() {
    for version in 1..=fleetfit_store::FORMAT_VERSION {
        opens_whole(version).await;
    }
}

#[tokio::test]
#[ignore = "needs python3"]
async fn a_stored_task_runs_again_with_its_sealed_secret() {
    let settings = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v3/fleetfit.toml");
    let mut daemon = Daemon::new(&fs::read_to_string(settings).unwrap());
    daemon.unpack_fixture(3);
    daemon.start().await;
    daemon.run("rerun sweep.0");
    daemon.run("wait sweep.0");
    assert_eq!(daemon.run("logs sweep.0 --attempt 2"), "a b\n");
}

async fn opens_whole(version: u32) {
    let fixtures = format!("{}/tests/fixtures/v{version}", env!("CARGO_MANIFEST_DIR"));
    let expected = |name: &str| {
        serde_json::from_slice::<serde_json::Value>(
            &fs::read(format!("{fixtures}/{name}.json")).unwrap(),
        )
        .unwrap()
    };
    /// Later releases may add fields, and must keep every one that was there.
    fn contains(new: &serde_json::Value, old: &serde_json::Value) -> bool {
        match (new, old) {
            (_, serde_json::Value::Object(old)) => {
                old.iter().all(|(key, old)| contains(&new[key], old))
            }
            (serde_json::Value::Array(new), serde_json::Value::Array(old)) => {
                new.len() == old.len() && new.iter().zip(old).all(|(new, old)| contains(new, old))
            }
            _ => new == old,
        }
    }
    for from_backup in [false, true] {
        let mut daemon =
            Daemon::new(&fs::read_to_string(format!("{fixtures}/fleetfit.toml")).unwrap());
        if from_backup {
            daemon.run(&format!("restore {fixtures}/fleet.bak --no-hold"));
        } else {
            daemon.unpack_fixture(version);
        }
        daemon.run("verify");
        daemon.start().await;
        daemon.restart().await;
        assert!(
            !daemon.path("fleetfit-data/sled").exists()
                && !daemon.path("fleetfit-data/log").exists()
        );
        assert!(contains(&daemon.json("jobs --pool default")["jobs"], &expected("jobs")["jobs"]));
        assert!(contains(&daemon.json("vms --pool default")["vms"], &expected("vms")["vms"]));
        assert_eq!(daemon.json("jobs gone")["job"]["state"], "JOB_STATE_LOST");
        // Whatever was spent before costs were kept is one sum.
        let costs = daemon.json("costs");
        let is_unattributed = |row: &serde_json::Value| row["name"] == "unattributed";
        assert_eq!(costs["rows"].as_array().unwrap().iter().any(is_unattributed), version < 3);
        if version >= 3 {
            // The jobs of that class have ended, so their cost stands still.
            let of_ci = |costs: &serde_json::Value| {
                costs["rows"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .find(|row| row["name"] == "ci")
                    .unwrap()
                    .clone()
            };
            assert_eq!(of_ci(&daemon.json("costs --by label:class")), of_ci(&expected("costs")));
            let workflow =
                format!("/v1/tasks/{}?view=FULL", expected("tes")["id"].as_str().unwrap());
            assert!(contains(
                &serde_json::from_str(&daemon.get(&workflow, "").1).unwrap(),
                &expected("tes")
            ));
            assert!(contains(&daemon.json("tasks sweep"), &expected("tasks")));
            let repeat = daemon.cli(&["claim", "arena", "--request-id=r4", "--payload=m-81"]);
            let session = expected("claim")["task_id"].as_str().unwrap().to_owned();
            assert!(
                text(&repeat.stderr).contains(&format!("{session}, has ended: it exited with 0"))
            );
        }
        if version >= 3 && !from_backup {
            assert_eq!(daemon.run("logs sweep.0"), "a b\n");
            daemon.run("fetch sweep.1");
            assert_eq!(fs::read_to_string(daemon.path("out")).unwrap(), "a b\n");
        }
    }
}
