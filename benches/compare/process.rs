//! Servers as child processes on loopback, and the load that every part uses.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fleetfit_load::{Caller, Jobs, Measured, Pace, drive};
use fleetfit_proto::v1::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, PoolStatus};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

pub(crate) const THIS_BUILD: &str = env!("CARGO_BIN_EXE_fleetfit");
pub(crate) const LIVE: usize = 100_000;
pub(crate) const IN_FLIGHT: usize = 256;

/// Killed when dropped.
pub(crate) struct Process {
    command: Command,
    child: Child,
    pub(crate) address: String,
    dir: tempfile::TempDir,
}

pub(crate) fn free_address() -> Result<String> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

impl Process {
    /// Runs the program in an empty directory. `arguments` must have it listen on `address`.
    pub(crate) fn spawn(program: &Path, address: String, arguments: &[&str]) -> Result<Self> {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&dir).env_clear().envs(
            std::env::vars().filter(|(name, _)| name == "PATH" || name.starts_with("MIMALLOC_")),
        );
        let child = command
            .stderr(Stdio::null())
            .spawn()
            .with_context(|| format!("cannot run {program:?}"))?;
        Ok(Self { command, child, address, dir })
    }

    /// With the default settings.
    pub(crate) async fn daemon() -> Result<Self> {
        Self::daemon_with(&[]).await
    }

    /// With this text as its settings file.
    pub(crate) async fn daemon_set(settings: &str) -> Result<Self> {
        let file = tempfile::Builder::new().suffix(".toml").tempfile()?;
        std::fs::write(&file, settings)?;
        Self::daemon_with(&["--config", &file.path().to_string_lossy()]).await
    }

    /// The same for settings with tokens. It returns once the daemon listens.
    pub(crate) async fn daemon_guarded(settings: &str) -> Result<Self> {
        let (file, address) =
            (tempfile::Builder::new().suffix(".toml").tempfile()?, free_address()?);
        std::fs::write(&file, settings)?;
        let path = file.path().to_string_lossy();
        let arguments =
            ["serve", "--listen", &address, "--http-listen", "127.0.0.1:0", "--config", &path];
        let daemon = Self::spawn(THIS_BUILD.as_ref(), address.clone(), &arguments)?;
        daemon.connect().await.map(|_| daemon)
    }

    pub(crate) async fn daemon_with(flags: &[&str]) -> Result<Self> {
        Self::daemon_from(THIS_BUILD.as_ref(), flags).await
    }

    pub(crate) async fn daemon_from(program: &Path, flags: &[&str]) -> Result<Self> {
        let address = free_address()?;
        let arguments =
            [&["serve", "--listen", &address, "--http-listen", "127.0.0.1:0"], flags].concat();
        let daemon = Self::spawn(program, address.clone(), &arguments)?;
        daemon.status().await?;
        Ok(daemon)
    }

    /// A new connection, once the server listens.
    pub(crate) async fn connect(&self) -> Result<Channel> {
        let (endpoint, began) =
            (Channel::from_shared(format!("http://{}", self.address))?, Instant::now());
        loop {
            match endpoint.connect().await {
                Ok(channel) => return Ok(channel),
                Err(cause) => ensure!(began.elapsed() < Duration::from_secs(60), cause),
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub(crate) async fn status(&self) -> Result<(i64, PoolStatus)> {
        let mut fleet = FleetServiceClient::new(self.connect().await?)
            .get_fleet(v1::GetFleetRequest {})
            .await?
            .into_inner();
        Ok((fleet.revision, fleet.pools.remove(0)))
    }

    /// Callers on one connection, whose `live` jobs are not yet placed.
    pub(crate) async fn callers(&self, live: usize, count: usize) -> Result<Vec<Jobs<Channel>>> {
        let client = PlacementServiceClient::new(self.connect().await?);
        Ok(Jobs::share(&client, "", &"cpu=8,memory=32Gi".parse()?, live, count))
    }

    /// Callers whose `live` jobs are running.
    pub(crate) async fn filled(&self, live: usize, count: usize) -> Result<Vec<Jobs<Channel>>> {
        let mut callers = self.callers(live, count).await?;
        for caller in &mut callers {
            caller.fill().await?;
        }
        self.wait_for_vms().await.map(|()| callers)
    }

    pub(crate) async fn wait_for_vms(&self) -> Result<()> {
        while self.status().await?.1.starting_vm_count > 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// Ends whatever runs in its pool, which would otherwise outlive it.
    pub(crate) async fn shut_down(&self) -> Result<()> {
        let request = v1::ShutDownPoolRequest { force: true, ..Default::default() };
        FleetServiceClient::new(self.connect().await?).shut_down_pool(request).await?;
        while self.status().await?.1.vm_count > 0 {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    pub(crate) fn signal(&self, signal: rustix::process::Signal) -> Result<()> {
        Ok(rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)?)
    }

    /// Waits until it has exited, so that no answer can be its own any more.
    pub(crate) async fn wait_until_closed(&mut self) {
        while let Ok(None) = self.child.try_wait() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Kills it, starts it, and returns the seconds until it answers.
    pub(crate) async fn restart(&mut self) -> Result<f64> {
        self.child.kill()?;
        self.child.wait()?;
        let began = Instant::now();
        self.child = self.command.spawn()?;
        self.status().await?;
        Ok(began.elapsed().as_secs_f64())
    }

    /// Resident memory now and at its peak, in MiB.
    pub(crate) fn memory(&self) -> Result<(u64, u64)> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let mebibytes = |field: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(field))?;
            Some(line.trim_end_matches("kB").trim().parse::<u64>().ok()? / 1024)
        };
        mebibytes("VmRSS:").zip(mebibytes("VmHWM:")).context("no memory figures")
    }

    /// How many threads it has, and how many processes it has started that still run.
    pub(crate) fn threads_and_children(&self) -> Result<(usize, usize)> {
        let mut counts = (0, 0);
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let children = std::fs::read_to_string(thread?.path().join("children"))?;
            counts = (counts.0 + 1, counts.1 + children.split_whitespace().count());
        }
        Ok(counts)
    }

    /// In MB.
    pub(crate) fn disk(&self) -> Result<u64> {
        let output =
            Command::new("du").args(["-s", "--block-size=1MB"]).arg(self.dir.path()).output()?;
        Ok(String::from_utf8(output.stdout)?.split('\t').next().unwrap_or_default().parse()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Runs the callers, and prints one line.
pub(crate) async fn measure(
    name: &str,
    callers: &mut Vec<impl Caller>,
    pace: Pace,
    seconds: u64,
) -> Result<Measured> {
    let measured =
        drive(callers, pace, Duration::from_secs(seconds), &CancellationToken::new()).await?;
    let Measured { operations_per_second: rate, p50_ms, p99_ms, p999_ms, max_ms, .. } = measured;
    println!(
        "{name:<44} {rate:>7.0}/s  p50 {p50_ms:>6.3}  p99 {p99_ms:>6.2}  p99.9 {p999_ms:>6.2}  max {max_ms:>6.1} ms"
    );
    Ok(measured)
}

pub(crate) fn set_batch(callers: &mut [Jobs<Channel>], batch: usize) {
    callers.iter_mut().for_each(|caller| caller.batch = batch);
}
