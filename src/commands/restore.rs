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
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (config, fleet) = (self.settings.load()?, super::backup::read(&self.file)?);
        let set_aside =
            offline::restore(&config, &fleet, self.force).await.map_err(|error| match error {
                OfflineError::Occupied(_) => Failure::new(Code::AlreadyExists, error),
                _ => Failure::new(Code::Unknown, error),
            })?;
        if let Some(folder) = set_aside {
            notice(format!("the old store is now in {}", folder.display()));
        }
        super::backup::summarise(self.output, &format!("{} now holds", config.store_name()), &fleet)
    }
}
