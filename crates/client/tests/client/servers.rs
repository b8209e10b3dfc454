//! Claims of game servers, on a `local` pool.

use std::time::Duration;

use fleetfit_client::{Client, ErrorKind};

use crate::rig::{Rig, soon, until};

/// A server is ready at once, and ends by itself after half a minute.
const ARENA: &str = "auth.allow_unauthenticated = true
    pools.default.provider.kind = 'local'
    [servers.arena]
    command = ['sh', '-c', ': >$FLEETFIT_READY_FILE; exec sleep 30']
    resources.cpu = 0.1
    ports = ['game/udp']
    ready_when = 'file'
    ready = 0";
const PATIENCE: Duration = Duration::from_secs(60);

async fn count(client: &Client) -> usize {
    client.tasks(Default::default()).await.unwrap().len()
}

#[tokio::test]
#[ignore = "needs python3"]
async fn a_claim_whose_reply_is_lost_gets_one_session() {
    let rig = Rig::start(ARENA).await;
    let client = rig.client();
    assert_eq!(count(&client).await, 0);
    rig.lose_replies();
    let claim = tokio::spawn(client.claim("arena").wait(PATIENCE).lease(PATIENCE).into_future());
    tokio::time::sleep(Duration::from_secs(1)).await;
    rig.cut();
    let session = soon(claim).await.unwrap().unwrap();
    assert_eq!((session.address(), session.ports()["game"]), ("127.0.0.1", 7000));
    assert_eq!(rig.live_jobs().await.len(), 1);

    session.renew().await.unwrap();
    session.task().cancel().await.unwrap();
    soon(session.task().wait()).await.unwrap();
    assert_eq!(session.renew().await.unwrap_err().reason(), "JOB_ENDED");
    assert_eq!(client.claim("lobby").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
#[ignore = "needs python3"]
async fn a_claim_that_is_dropped_before_its_reply_leaves_no_session() {
    let rig = Rig::start(ARENA).await;
    let client = rig.client();
    assert_eq!(count(&client).await, 0);
    rig.lose_replies();
    let claim = tokio::spawn(client.claim("arena").wait(PATIENCE).into_future());
    until(async || rig.live_jobs().await.len() == 1).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    claim.abort();
    rig.cut();
    until(async || rig.live_jobs().await.is_empty()).await;
    let tasks = client.tasks(Default::default()).await.unwrap();
    assert_eq!(Vec::from_iter(tasks.iter().map(|it| &it.reason)), ["its claim was cancelled"]);
}
