//! A small orchestrator. It runs three pretend jobs to the end, whatever happens to their VMs or to
//! the daemon.
//!
//! `cargo run --example orchestrator -- [ENDPOINT [SECONDS]]`

use std::time::Duration;

use fleetfit_client::{Client, Error};
use tokio::task::JoinSet;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let client = Client::new(&args.next().unwrap_or("127.0.0.1:50051".into()))?;
    let work = Duration::from_secs(args.next().map_or(Ok(3), |seconds| seconds.parse())?);
    let jobs: JoinSet<_> =
        (0..3).map(|n| run(client.clone(), format!("example-{n}"), work)).collect();
    Ok(jobs.join_all().await.into_iter().collect::<Result<(), _>>()?)
}

async fn run(client: Client, id: String, work: Duration) -> Result<(), Error> {
    loop {
        let job = client.job(&id).cpu(2).lease(Duration::from_secs(30)).await?;
        println!("{id} is running at {}", job.address());
        tokio::select! {
            // A real orchestrator starts the work at that address here, and waits for it.
            () = tokio::time::sleep(work) => {}
            loss = job.lost() => {
                println!("{loss}; placing it again");
                continue;
            }
        }
        job.release().await?;
        println!("{id} is done");
        return Ok(());
    }
}
