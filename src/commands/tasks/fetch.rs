use std::path::PathBuf;

use fleetfit_files::first_few;

use crate::client::Connection;
use crate::output::notice;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A task that has ended, or the name of an array
    id: String,
    /// Where the files go; each task of an array gets a folder there, such as sweep.7
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    to: PathBuf,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let notes = self.connection.patient().await?.task(self.id).fetch(self.to).await?;
        if !notes.is_empty() {
            notice(first_few(&notes));
        }
        Ok(())
    }
}
