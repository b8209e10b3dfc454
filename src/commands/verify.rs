use std::path::PathBuf;

use fleetfit_daemon::offline;

use crate::output::Output;
use crate::settings::Settings;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A backup file to check [default: check the store that --config or --data-dir names]
    backup: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (name, fleet) = match &self.backup {
            Some(file) => (file.display().to_string(), super::backup::read(file)?),
            None => {
                let config = self.settings.load()?;
                (config.store_name(), offline::verify(&config).await?)
            }
        };
        super::backup::summarise(self.output, &format!("{name} is sound, and holds"), &fleet)
    }
}
