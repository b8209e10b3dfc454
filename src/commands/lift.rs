use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, plain};

#[derive(clap::Args)]
#[command(after_help = "\
After `fleetfit restore`, the VMs may be running jobs that the backup does not know of. So the VMs are held: they \
take no jobs and do not close. Tasks from the backup do not start either. Lift the hold once any such jobs have \
ended.

Example:
  fleetfit lift default")]
pub(crate) struct Args {
    /// Lift the hold on all VMs and tasks of this pool. VMs with no known job then close, even if a job has moved there
    /// since the backup
    #[arg(required_unless_present = "vm")]
    pool: Option<String>,
    /// Lift the hold only on the VM with this id
    #[arg(long, conflicts_with = "pool")]
    vm: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::LiftHoldRequest {
            pool: self.pool.unwrap_or_default(),
            vm_id: self.vm.unwrap_or_default(),
        });
        let reply = self.connection.open().await?.fleet.lift_hold(request).await?.into_inner();
        self.output.print(&reply, |reply| {
            let tasks = if reply.task_count > 0 {
                format!(" and {} task(s)", reply.task_count)
            } else {
                String::new()
            };
            let kept = reply.kept_vms.iter().map(|(vm, why)| {
                let remedy = format!("lift the pool again later, or end whatever runs there with `fleetfit lift --vm {vm}`");
                format!("\n{}", plain(&format!("{vm} stays held, since {why}; {remedy}")))
            });
            format!("lifted the hold on {} VM(s){tasks}{}", reply.vm_count, String::from_iter(kept))
        })
    }
}
