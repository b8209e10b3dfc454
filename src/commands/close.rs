use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::Output;

#[derive(clap::Args)]
#[command(after_help = "\
Jobs that are still waiting for the VM are placed again. To let running jobs finish first, use `fleetfit drain`.")]
pub(crate) struct Args {
    /// The id of the VM to close, as `fleetfit vms` shows it
    vm: String,
    /// Close the VM even if jobs are running on it. Those jobs end as lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::CloseVmRequest { vm_id: self.vm, force: self.force });
        let reply = self.connection.open().await?.fleet.close_vm(request).await?.into_inner();
        self.output.print(&reply, |reply| super::vms::describe(reply.vm.as_slice()))
    }
}
