//! The handle on a task, on a `local` pool.

use std::fs;

use fleetfit_client::{ErrorKind, Task};

use crate::rig::{Rig, soon, until};

const LOCAL: &str =
    "auth.allow_unauthenticated = true\npools.default = { max_vms = 1, provider.kind = 'local' }";

#[tokio::test]
#[ignore = "needs python3"]
async fn an_array_is_submitted_awaited_fetched_and_run_again() {
    let (rig, dir) = (Rig::start(LOCAL).await, tempfile::tempdir().unwrap());
    let (client, input, mark) = (rig.client(), dir.path().join("input"), dir.path().join("mark"));
    fs::write(&input, "copied ").unwrap();
    let fails_once = format!("[ $FLEETFIT_INDEX = 0 ] || ! mkdir {}", mark.display());
    let submit = || {
        let steps = client.submit(["sh", "-c", &fails_once]);
        let steps = steps.then(["sh", "-c", "(cat input; echo $FLEETFIT_INDEX $A $B) >out"]);
        steps.env("A", "a").secret("B", "b").name("sweep").array("0-1").copy(&input).fetch("out")
    };
    let sweep = submit().cpu("100m").await.unwrap();
    assert_eq!(submit().cpu("100m").await.unwrap().notes().len(), 1);
    assert_eq!(submit().cpu("200m").await.err().unwrap().kind(), ErrorKind::Conflict);

    let counts = soon(sweep.wait()).await.unwrap().counts.unwrap();
    assert_eq!((counts.succeeded, counts.failed), (1, 1));
    let missing = sweep.fetch(dir.path()).await.unwrap_err();
    assert!(missing.to_string().contains("sweep.1"), "{missing}");

    assert_eq!(sweep.rerun(false).await.unwrap(), 1);
    assert_eq!(soon(sweep.wait()).await.unwrap().counts.unwrap().succeeded, 2);
    sweep.fetch(dir.path()).await.unwrap();
    for index in 0..2 {
        let out = fs::read_to_string(dir.path().join(format!("sweep.{index}/out")));
        assert_eq!(out.unwrap(), format!("copied {index} a b\n"));
    }
    assert_eq!(sweep.forget().await.unwrap(), 2);
    assert_eq!(sweep.list().await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
#[ignore = "needs python3"]
async fn lost_replies_neither_repeat_a_task_nor_leave_a_gap_in_its_log() {
    let rig = Rig::start(LOCAL).await;
    let client = rig.client();
    let all = async || rig.client().tasks(Default::default()).await.unwrap();
    assert_eq!(client.tasks(Default::default()).await.unwrap(), []);

    rig.lose_replies();
    let count = "for n in $(seq 30); do echo $n; sleep 0.05; done";
    let submitted = tokio::spawn(client.submit(["sh", "-c", count]).cpu("100m").into_future());
    until(async || rig.live_jobs().await.len() == 1).await;
    rig.cut();
    let task: Task = soon(submitted).await.unwrap().unwrap();

    let (mut parts, mut log) = (task.log(true), Vec::new());
    while let Some(part) = soon(parts.next()).await.unwrap() {
        log.extend(part.stdout);
        rig.cut();
    }
    assert_eq!(
        String::from_utf8(log).unwrap(),
        String::from_iter((1..=30).map(|n| format!("{n}\n")))
    );
    assert_eq!(all().await.len(), 1);
}

#[tokio::test]
async fn a_pool_of_mock_vms_refuses_a_task_and_says_how_to_set_one_up() {
    let rig = Rig::start("").await;
    let refusal = rig.client().submit(["true"]).cpu(1).await.err().unwrap();
    assert!(refusal.to_string().contains("fleetfit init local"), "{refusal}");
    assert_eq!(rig.live_jobs().await, []);
}
