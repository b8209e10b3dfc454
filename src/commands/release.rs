use fleetfit_proto::v1;

use crate::client::Connection;
use crate::output::{Output, plain};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The job to end
    job: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = v1::ReleaseRequest { job_id: self.job };
        let reply = self.connection.open().await?.placement.release(request).await?.into_inner();
        self.output.print(&reply, |reply| {
            let job = reply.job.clone().unwrap_or_default();
            let closed =
                if reply.closed_vm { format!("; {} closed", job.vm_id) } else { String::new() };
            plain(&format!("{} is {}{closed}", job.job_id, super::jobs::fate(&job)))
        })
    }
}
