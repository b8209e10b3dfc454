//! Claims of game servers beside Place, on a `local` pool. It needs python3.

use std::time::{Duration, Instant};

use anyhow::Result;
use fleetfit_proto::current::placement_service_client::PlacementServiceClient;
use fleetfit_proto::current::server_service_client::ServerServiceClient;
use fleetfit_proto::{current, message};
use tokio::time::sleep;

use crate::process::Process;
use crate::rounds::in_rounds;

/// Of each kind of call, in one round.
const CALLS: usize = 50;
/// A replacement starts after each claim. This keeps its start out of the next call's time.
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn claims_beside_places() -> Result<()> {
    // Each server links to its payload's file from this folder, where the benchmark can find it.
    let links = tempfile::tempdir()?;
    let daemon = Process::daemon_set(&format!(
        r#"auth.allow_unauthenticated = true
        [pools.default]
        provider.kind = 'local'
        vm_types = [{{ name = 'here', capacity.cpu = 1000 }}]
        [servers.arena]
        command = ['sh', '-c', 'ln -s "$FLEETFIT_PAYLOAD_FILE" "$0/$FLEETFIT_TASK_ID"; : >"$FLEETFIT_READY_FILE"; exec sleep 600', {:?}]
        resources.cpu = 1
        ports = ['game/udp']
        ready_when = 'file'
        ready = 20"#,
        links.path()
    ))
    .await?;
    let mut servers = ServerServiceClient::new(daemon.connect().await?);
    let mut placement = PlacementServiceClient::new(daemon.connect().await?);
    let everything = || message!(current::ListServersRequest {});
    let names = [
        "a claim's median time over a Place's",
        "a claim's median time, in ms",
        "from its reply until the payload is in its file, in ms",
    ];
    let measured = in_rounds(5, names, async |round| {
        let [mut places, mut claims, mut delays] = [const { Vec::new() }; 3];
        for call in 0..CALLS {
            while servers
                .list_servers(everything())
                .await?
                .into_inner()
                .statuses
                .iter()
                .map(|it| it.ready_count)
                .sum::<i64>()
                < 20
            {
                sleep(PAUSE).await;
            }
            let (id, resources) = (format!("{round}-{call}"), [("cpu".into(), "1".into())].into());
            let place = message!(current::PlaceRequest {
                job_id: id.clone(),
                request_id: id.clone(),
                resources
            });
            let claim = message!(current::ClaimRequest {
                server: "arena".into(),
                request_id: id,
                payload: vec![b'x'; 200]
            });
            places.push(after_a_pause(placement.place(place)).await?.0);
            let (time, session) = after_a_pause(servers.claim(claim)).await?;
            let (replied, payload) =
                (Instant::now(), links.path().join(session.into_inner().task_id));
            while !payload.exists() {
                std::thread::sleep(Duration::from_micros(50));
            }
            claims.push(time);
            delays.push(replied.elapsed());
        }
        let [place, claim, delay] = [places, claims, delays].map(|mut times| {
            times.sort();
            times[CALLS / 2].as_secs_f64() * 1000.0
        });
        println!("Place {place:.2} ms, claim {claim:.2} ms, and its payload {delay:.2} ms later");
        Ok([claim / place, claim, delay])
    })
    .await;
    daemon.shut_down().await.and(measured)
}

async fn after_a_pause<T>(call: impl Future<Output = tonic::Result<T>>) -> Result<(Duration, T)> {
    sleep(PAUSE).await;
    let began = Instant::now();
    let reply = call.await?;
    Ok((began.elapsed(), reply))
}
