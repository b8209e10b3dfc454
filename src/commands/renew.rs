use fleetfit_proto::current::{self, renewal};
use fleetfit_proto::message;

use crate::client::Connection;
use crate::exit::Failure;
use crate::output::{Output, table, time};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The ids of jobs that were placed with --lease, or the task ids of sessions that were claimed with --lease
    #[arg(required = true)]
    jobs: Vec<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::RenewRequest { job_ids: self.jobs });
        let reply = self.connection.open().await?.placement.renew(request).await?.into_inner();
        self.output
            .print(&reply, |reply| table(["JOB", "LEASE ENDS"], reply.renewals.iter().map(row)))?;
        for renewal in reply.renewals {
            if let Some(renewal::Result::Error(error)) = renewal.result {
                return Err(Failure::from(error).into());
            }
        }
        Ok(())
    }
}

fn row(renewal: &current::Renewal) -> [String; 2] {
    let end = match &renewal.result {
        Some(renewal::Result::ExpireTime(end)) => time(Some(*end)).map(|end| format!("{end:.0}")),
        Some(renewal::Result::Error(error)) => Some(format!("not renewed: {}", error.message)),
        _ => None,
    };
    [renewal.job_id.clone(), end.unwrap_or_default()]
}
