use std::path::PathBuf;

use fleetfit_daemon::offline::{self, OfflineError};
use tonic::Code;

use crate::exit::Failure;
use crate::output::{Output, notice};
use crate::settings::Settings;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that `fleetfit backup` wrote
    file: PathBuf,
    #[command(flatten)]
    settings: Settings,
    /// Replace what the store holds: a local one is moved aside, one in etcd is deleted
    #[arg(long)]
    force: bool,
    /// Do not hold the VMs and tasks; safe only if no job was placed or moved after the backup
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
