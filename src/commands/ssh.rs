use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;

use anyhow::Context;
use fleetfit_run::Login;

use crate::client::Connection;
use crate::client::route::Route;
use crate::exit::Passed;

#[derive(clap::Args)]
#[command(after_help = "\
The job's pool needs ssh settings, which `fleetfit init` writes for pools with real VMs.

Examples:
  fleetfit ssh render-7
  fleetfit ssh render-7 -- df -h")]
pub(crate) struct Args {
    /// The id of a running job
    job: String,
    /// A program to run in place of a shell. The job's CPU and memory limits do not apply to it
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    route: Route,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let client = fleetfit_client::Client::with(self.connection.options())?;
        let login = Login::new(&client, &self.job, self.route.into()).await??;
        let (mut ssh, mut signals) =
            (tokio::process::Command::from(login.ssh(&[], &self.command)), super::signals()?);
        let mut ssh =
            ssh.kill_on_drop(true).spawn().context("cannot run ssh; install the OpenSSH client")?;
        // Wait for ssh instead of replacing this process with it, so that the temporary key can be removed.
        let code = tokio::select! {
            status = ssh.wait() => status.map(|status| status.code().or(status.signal().map(|signal| 128 + signal)))?,
            Some(signal) = signals.recv() => Some(128 + i32::from(signal)),
        };
        Err(Passed(code.unwrap_or(255) as u8).into())
    }
}
