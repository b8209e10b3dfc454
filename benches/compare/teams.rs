//! What 100 teams cost in throughput, each with a token, a quota and a budget.

use anyhow::Result;
use fleetfit_load::Jobs;
use fleetfit_load::Pace::ClosedLoop;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use tonic::metadata::AsciiMetadataValue;

use crate::process::{IN_FLIGHT, LIVE, Process, measure};
use crate::rounds::in_turns;

const TEAMS: usize = 100;
const POOL: &str = "pools.default.vm_types = [{ name = 'a', capacity = { cpu = 8, memory = '32Gi' }, price_per_hour = 0.4 }]\n";

pub(crate) async fn against_none() -> Result<()> {
    println!("{TEAMS} teams over one token with no team");
    let tokens = tempfile::tempdir()?;
    in_turns(5, ["single calls a second", "batched operations a second", "peak memory"], async |side| {
        let count = [TEAMS, 1][side];
        let mut settings = POOL.to_owned();
        for number in 0..count {
            let file = tokens.path().join(number.to_string());
            std::fs::write(&file, token(number))?;
            let team = if count > 1 { format!(", team = 't{number}'") } else { String::new() };
            settings += &format!("auth.tokens.t{number} = {{ role = 'place', file = {file:?}{team} }}\n");
            if count > 1 {
                settings += &format!("teams.t{number} = {{ max_resources = {{ cpu = 1000000 }}, budget = {{ month = 1e9 }} }}\n");
            }
        }
        let daemon = Process::daemon_guarded(&settings).await?;
        let (channel, mut clients) = (daemon.connect().await?, Vec::new());
for number in 0..count {
    let header: AsciiMetadataValue = format!("Bearer {}", token(number)).parse()?;
    clients.push(PlacementServiceClient::with_interceptor(channel.clone(), move |mut call: tonic::Request<()>| {
        call.metadata_mut().insert("authorization", header.clone());
        Ok(call)
    }));
}
// Both sides have the same callers, and differ only in the tokens that those send.
let callers = Jobs::share(&clients[0], "", &"cpu=8,memory=32Gi".parse()?, LIVE, IN_FLIGHT);
let callers = callers.into_iter().zip(clients.into_iter().cycle());
let mut callers = Vec::from_iter(callers.map(|(caller, client)| caller.with_client(client)));
for caller in &mut callers {
            caller.fill().await?;
        }
        measure("    warming up", &mut callers, ClosedLoop, 2).await?;
        let single = measure(["    teams", "    none"][side], &mut callers, ClosedLoop, 4).await?;
        // One caller of each team, so that as many operations are in flight as in 8 batches of 1,000.
        callers.truncate(TEAMS);
        callers.iter_mut().for_each(|caller| caller.batch = 80);
        let batched = measure("      in batches", &mut callers, ClosedLoop, 5).await?;
        Ok([single.operations_per_second, batched.operations_per_second, daemon.memory()?.1 as f64])
    })
    .await
}

fn token(number: usize) -> String {
    format!("{number:064}")
}
