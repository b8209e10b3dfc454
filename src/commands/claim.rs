use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fleetfit_proto::{current, message};
use tonic::Code;

use crate::client::Connection;
use crate::client::needs::duration;
use crate::exit::Failure;
use crate::output::{Output, plain};

/// How much of a payload file to read. One byte more than the daemon accepts is enough to have a huge file refused
/// without reading all of it.
const PAYLOAD_BYTES: u64 = (64 << 10) + 1;

#[derive(clap::Args)]
#[command(after_help = "\
A claimed server is called a session. A session is a task, so `fleetfit logs`, `wait` and `cancel` take the id that \
this command prints.

Example:
  fleetfit claim arena --pool eu,us --request-id m-81 --payload '{\"match\": \"m-81\"}'")]
pub(crate) struct Args {
    /// The kind of server: the NAME of a [servers.NAME] table in the daemon's settings
    server: String,
    /// The pools to try, in order, such as eu,us [default: the pools in the server's settings]
    #[arg(long, value_delimiter = ',')]
    pool: Vec<String>,
    /// Text to pass to the server, which reads it from the file that FLEETFIT_PAYLOAD_FILE names
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    payload: Option<String>,
    /// Take the payload from this file, byte for byte; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "payload")]
    payload_file: Option<PathBuf>,
    /// An id of your choice that makes the claim safe to retry: a repeat with the same id gets the same server
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
    /// If no server is ready, wait for one instead of failing
    #[arg(long)]
    wait: bool,
    /// With --wait, give up after this long, such as 30s
    #[arg(long, requires = "wait", value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Stop the session this long after the claim, such as 2h
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    max_session: Option<prost_types::Duration>,
    /// Stop the session if it goes this long without `fleetfit renew TASK`
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    lease: Option<prost_types::Duration>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let payload = match &self.payload_file {
            Some(file) => read(file)?,
            None => self.payload.unwrap_or_default().into(),
        };
        let can_be_repeated = self.request_id.is_some();
        let request = message!(current::ClaimRequest {
            server: self.server,
            pools: self.pool.iter().map(|name| name.trim().into()).collect(),
            payload,
            request_id: self.request_id.unwrap_or_default(),
            max_session: self.max_session,
            lease: self.lease,
        });
        let wait = if self.wait { self.timeout.unwrap_or(Duration::MAX) } else { Duration::ZERO };
        let (client, mut signals) = (self.connection.patient().await?, super::signals()?);
        // If this future is dropped, the library cancels the claim. A claim with the user's own request id is kept,
        // because the user can find its session again.
        let session = tokio::select! {
            session = client.claim_from(request).wait(wait) => session?,
            _ = signals.recv() => return Err(Failure::new(Code::Aborted, "the claim was interrupted").into()),
        };
        let printed = self.output.print(session.record(), describe);
        if printed.is_err() && !can_be_repeated {
            // The user never saw the address and cannot ask again, so the session would only cost money.
            session.task().cancel().await?;
        }
        printed
    }
}

fn read(file: &Path) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let read = match file.as_os_str() == "-" {
        true => std::io::stdin().take(PAYLOAD_BYTES).read_to_end(&mut bytes),
        false => {
            std::fs::File::open(file).and_then(|it| it.take(PAYLOAD_BYTES).read_to_end(&mut bytes))
        }
    };
    read.map_err(|cause| Failure::invalid(format!("cannot read {}: {cause}", file.display())))?;
    Ok(bytes)
}

fn describe(session: &current::ClaimResponse) -> String {
    let current::ClaimResponse { task_id, address, pool, ports, .. } = session;
    let with = if ports.is_empty() { "" } else { ", with the ports " };
    plain(&format!("{task_id} is at {address} in pool {pool}{with}{}", super::jobs::ports(ports)))
}
