use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, plain};

#[derive(clap::Args)]
#[command(after_help = "\
This command does not stop a program that you started yourself, so stop that first.

Example:
  fleetfit release render-7")]
pub(crate) struct Args {
    /// The id of the job to end
    job: String,
    /// Report that the job failed because of its VM, and say how. A VM drains after three of its jobs in a row report a
    /// fault
    #[arg(long, value_name = "TEXT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    vm_fault: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::ReleaseRequest {
            job_id: self.job,
            vm_fault: self.vm_fault.unwrap_or_default()
        });
        let reply = self.connection.open().await?.placement.release(request).await?.into_inner();
        self.output.print(&reply, |reply| {
            let job = reply.job.clone().unwrap_or_default();
            let closed =
                if reply.closed_vm { format!("; {} closed", job.vm_id) } else { String::new() };
            plain(&format!("{} is {}{closed}", job.job_id, super::jobs::fate(&job)))
        })
    }
}
