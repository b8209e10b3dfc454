//! Tasks on a `local` pool: short ones beside `xargs -P`, and what a long queue of them costs. It needs python3.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetfit_client::Client;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::process::Process;
use crate::rounds::in_turns;

const AT_ONCE: usize = 8;
const QUEUED: usize = 100_000;
/// Longer than the runtime keeps a thread that has nothing to do.
const SETTLE: Duration = Duration::from_secs(12);

pub(crate) async fn short_ones() -> Result<()> {
    beside_xargs(&["true"], 3000).await?;
    beside_xargs(&["python3", "-c", "pass"], 500).await
}

pub(crate) async fn queued_ones() -> Result<()> {
    queue("one array", async |client| {
        Ok(client.submit(["true"]).cpu(1).array(format!("1-{QUEUED}")).await.map(drop)?)
    })
    .await?;
    queue("a submission each", async |client| {
        let mut callers = JoinSet::new();
        for client in vec![client.clone(); 100] {
            callers.spawn(async move {
                for seed in 0..QUEUED / 100 {
                    let seed = format!("--seed={seed}");
                    client.submit(["python3", "model.py", &seed]).cpu(1).fetch("out").await?;
                }
                Ok(())
            });
        }
        callers.join_all().await.into_iter().collect()
    })
    .await
}

async fn local_daemon() -> Result<(Process, Client)> {
    let daemon = Process::daemon_set(&format!(
        "auth.allow_unauthenticated = true
        [pools.default]
        max_vms = 1
        provider.kind = 'local'
        vm_types = [{{ name = 'here', capacity.cpu = {AT_ONCE} }}]"
    ))
    .await?;
    let client = Client::new(&daemon.address)?;
    Ok((daemon, client))
}

/// Each side is timed from its start until its last command has ended.
async fn beside_xargs(command: &[&str], count: usize) -> Result<()> {
    let ((_daemon, client), line) = (local_daemon().await?, command.join(" "));
    in_turns(5, [&format!("tasks a second over xargs, for `{line}`")], async |side| {
        let began = Instant::now();
        if side == 0 {
            let array = client.submit(command.to_vec()).cpu(1).array(format!("1-{count}")).await?;
            ensure!(array.wait().await?.counts.unwrap_or_default().succeeded == count as i64);
        } else {
            // The daemon's commands get the system's own PATH too.
            let script = format!("seq {count} | xargs -n1 -P{AT_ONCE} {line}");
            let mut xargs = Command::new("sh");
            ensure!(xargs.args(["-c", &script]).env("PATH", "/usr/bin:/bin").status()?.success());
        }
        let rate = count as f64 / began.elapsed().as_secs_f64();
        println!("{:<10}{rate:>6.0}/s", ["tasks", "xargs"][side]);
        Ok([rate])
    })
    .await
}

/// One task fills the pool's only VM, and the rest wait behind it.
async fn queue(name: &str, submit: impl AsyncFnOnce(&Client) -> Result<()>) -> Result<()> {
    let (daemon, client) = local_daemon().await?;
    client.submit(["sleep", "600"]).cpu(AT_ONCE).await?;
    let measure = async || {
        sleep(SETTLE).await;
        anyhow::Ok((daemon.memory()?, daemon.threads_and_children()?))
    };
    let ((before, _), (threads, children)) = measure().await?;
    submit(&client).await?;
    let ((after, peak), (threads_after, children_after)) = measure().await?;
    println!(
        "=> {QUEUED} queued tasks, {name}: from {before} to {after} MiB, with a peak of {peak}; \
         from {threads} to {threads_after} threads, and from {children} to {children_after} processes"
    );
    daemon.shut_down().await
}
