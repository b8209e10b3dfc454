use std::path::PathBuf;

use fleetfit_daemon::offline::{self, OfflineError};
use tonic::Code;

use crate::exit::Failure;
use crate::output::{Output, notice};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "\
The restored VMs and tasks are held until you run `fleetfit lift`, because the VMs may be running jobs that are \
newer than the backup. A held VM takes no jobs and does not close.

Example:
  fleetfit restore fleet.backup --config fleetfit.toml")]
pub(crate) struct Args {
    /// A file that `fleetfit backup` wrote
    file: PathBuf,
    #[command(flatten)]
    settings: Settings,
    /// Restore even if the store already holds a fleet. A local store is moved aside, and a store in etcd is deleted
    #[arg(long)]
    force: bool,
    /// Do not hold the restored VMs and tasks. This is safe only if no job was placed or moved after the backup
    #[arg(long)]
    no_hold: bool,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (config, fleet) = (self.settings.load()?, super::backup::read(&self.file)?);
        let restored = match self.no_hold {
            true => offline::restore_without_hold(&config, &fleet, self.force).await,
            false => offline::restore(&config, &fleet, self.force).await,
        };
        let set_aside = restored.map_err(|error| match error {
            OfflineError::Occupied(_) => Failure::new(Code::AlreadyExists, error),
            _ => Failure::new(Code::Unknown, error),
        })?;
        if let Some(folder) = set_aside {
            notice(format!("the old store is now in {}", folder.display()));
        }
        for pool in
            fleet.pools(fleet.time()).iter().filter(|pool| !self.no_hold && pool.usage.open_vms > 0)
        {
            notice(format!(
                "{} VM(s) are held, since they may run newer jobs: they take none and do not close until `fleetfit lift {}`",
                pool.usage.open_vms, pool.spec.name
            ));
        }
        if !self.no_hold && offline::has_tasks(&fleet) {
            notice(
                "tasks are held, since they may have run after the backup: none starts or expires until `fleetfit lift POOL`",
            );
        }
        super::backup::summarise(self.output, &format!("{} now holds", config.store_name()), &fleet)
    }
}
