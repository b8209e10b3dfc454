//! `fleetfit run -- true`, and a task that does nothing, on a ready VM and beside plain ssh to it.
//!
//! `cargo bench --bench run -- DIR`, where `deploy/qemu/build-ssh-guest.sh DIR` has built the guest,
//! and `fleetfit init qemu` has written its settings.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use fleetfit_run::Login;

const BINARY: &str = env!("CARGO_BIN_EXE_fleetfit");
const ROUNDS: usize = 15;

/// Stops its VM, and then itself, when it is dropped.
struct Daemon {
    child: Child,
    address: String,
}

impl Daemon {
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(line.split(' '))
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("FLEETFIT_ENDPOINT", &self.address);
        command
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.command("shutdown default --force --wait").output();
        _ = (self.child.kill(), self.child.wait());
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Some(guest) = std::env::args_os().skip(1).map(PathBuf::from).find(|path| path.is_dir())
    else {
        println!("NOT RUN: give the folder that deploy/qemu/build-ssh-guest.sh has built");
        return Ok(());
    };
    let (data, address) =
        (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string());
    let mut serve = Command::new(BINARY);
    serve.args([
        "serve",
        "--config=fleetfit.toml",
        "--http-listen=127.0.0.1:0",
        "--listen",
        &address,
    ]);
    let child = serve
        .arg("--data-dir")
        .arg(data.path())
        .current_dir(guest)
        .stderr(Stdio::null())
        .spawn()?;
    let daemon = Daemon { child, address };

    let mut options = fleetfit_client::Options::default();
    options.endpoints = vec![daemon.address.clone()];
    let client = fleetfit_client::Client::with(options)?;
    let job = client.job("plain").cpu("1m").await?;
    let run = || time(daemon.command("run cpu=1 memory=256Mi -- true"));
    run().context("the first run, which waits for the VM's set-up")?;
    let task = || time(daemon.command("submit --wait cpu=1 memory=256Mi -- true"));
    println!("{:<20}{:.2}", "the first task, s", task()?);
    std::thread::sleep(Duration::from_secs(20));

    let login = Login::new(&client, job.id(), Default::default()).await??;
    let round = |_| Ok([time(login.ssh(&[], &["true".into()]))?, run()?, task()?]);
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect::<anyhow::Result<_>>()?;
    type Figure = fn(&[f64; 3]) -> f64;
    let figures: [(_, Figure); 5] = [
        ("ssh true, s", |it| it[0]),
        ("run -- true, s", |it| it[1]),
        ("a task, s", |it| it[2]),
        ("run over ssh", |it| it[1] / it[0]),
        ("a task over ssh", |it| it[2] / it[0]),
    ];
    for (name, figure) in figures {
        let mut all: Vec<_> = rounds.iter().map(figure).collect();
        all.sort_by(f64::total_cmp);
        println!("{name:<20}{:.2} ({:.2} to {:.2})", all[ROUNDS / 2], all[0], all[ROUNDS - 1]);
    }
    Ok(job.release().await?)
}

/// After a pause, so that none is charged for the end of another's login.
fn time(mut command: Command) -> anyhow::Result<f64> {
    std::thread::sleep(Duration::from_secs(1));
    let (began, output) = (Instant::now(), command.stdin(Stdio::null()).output()?);
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(began.elapsed().as_secs_f64())
}
