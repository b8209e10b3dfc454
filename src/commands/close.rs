use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The VM to close
    vm: String,
    /// End the jobs that are running on it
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
