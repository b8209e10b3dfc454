use fleetfit_proto::v1;

use crate::client::Connection;
use crate::output::{Output, age, amount, table, time, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show this one VM, even if it has stopped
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
            let reply = client.fleet.get_vm(v1::GetVmRequest { vm_id }).await?.into_inner();
            return self.output.print(&reply, |reply| describe(reply.vm.as_slice()));
        }
        let reply = client.vms(&self.pool.unwrap_or_default()).await?;
        self.output.print(&reply, |reply| describe(&reply.vms))
    }
}

pub(super) fn describe(vms: &[v1::Vm]) -> String {
    let row = |vm: &v1::Vm| {
        let used = vm.capacity.iter().map(|(name, all)| {
            format!(
                "{name}={}/{}",
                amount(vm.used.get(name).map_or("0", String::as_str)),
                amount(all)
            )
        });
        [
            vm.vm_id.clone(),
            vm.pool.clone(),
            vm.vm_type.clone(),
            word(vm.state().as_str_name(), "VM_STATE_") + if vm.held { ", held" } else { "" },
            vm.job_count.to_string(),
            used.collect::<Vec<_>>().join(" "),
            vm.address.clone(),
            vm.provider_id.clone(),
            vm.zone.clone(),
            age(vm.open_time),
            format!("{}{}", vm.reason, deadline(vm)),
        ]
    };
    let header = [
        "VM",
        "POOL",
        "TYPE",
        "STATE",
        "JOBS",
        "USED",
        "ADDRESS",
        "PROVIDER ID",
        "ZONE",
        "AGE",
        "REASON",
    ];
    if vms.is_empty() { "no VMs".into() } else { table(header, vms.iter().map(row)) }
}

/// To follow the VM's reason.
pub(super) fn deadline(vm: &v1::Vm) -> String {
    time(vm.deadline).map(|deadline| format!(" (by {deadline:.0})")).unwrap_or_default()
}
