use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The id of the VM to drain, as `fleetfit vms` shows it
    vm: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::DrainVmRequest { vm_id: self.vm });
        let reply = self.connection.open().await?.fleet.drain_vm(request).await?.into_inner();
        self.output.print(&reply, |reply| super::vms::describe(reply.vm.as_slice()))
    }
}
