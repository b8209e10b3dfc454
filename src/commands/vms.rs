use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, age, amount, headed_table, time, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show only the VM with this id, even if it has stopped
    #[arg(conflicts_with = "pool")]
    vm: Option<String>,
    /// Only VMs in this pool
    #[arg(long)]
    pool: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        if let Some(vm_id) = self.vm {
            let reply =
                client.fleet.get_vm(message!(current::GetVmRequest { vm_id })).await?.into_inner();
            return self.output.print(&reply, |reply| describe(reply.vm.as_slice()));
        }
        let reply = client.vms(&self.pool.unwrap_or_default()).await?;
        self.output.print(&reply, |reply| describe(&reply.vms))
    }
}

pub(super) fn describe(vms: &[current::Vm]) -> String {
    let row = |vm: &current::Vm| {
        let used = vm.capacity.iter().map(|(name, all)| {
            let used = vm.used.get(name).map_or("0", String::as_str);
            format!("{name}={}/{}", amount(used), amount(all))
        });
        let held = if vm.held { ", held" } else { "" };
        [
            ("VM", vm.vm_id.clone()),
            ("POOL", vm.pool.clone()),
            ("TYPE", vm.vm_type.clone()),
            ("STATE", word(vm.state().as_str_name(), "VM_STATE_") + held),
            ("JOBS", vm.job_count.to_string()),
            ("USED", used.collect::<Vec<_>>().join(" ")),
            ("ADDRESS", vm.address.clone()),
            ("PROVIDER ID", vm.provider_id.clone()),
            ("ZONE", vm.zone.clone()),
            ("AGE", age(vm.open_time)),
            ("REASON", format!("{}{}", vm.reason, deadline(vm))),
        ]
    };
    headed_table(vms.iter().map(row)).unwrap_or("no VMs".into())
}

/// Returns " (by TIME)" if the provider has announced when it will take the VM away, to append to the VM's reason.
pub(super) fn deadline(vm: &current::Vm) -> String {
    time(vm.deadline).map(|deadline| format!(" (by {deadline:.0})")).unwrap_or_default()
}
