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
    /// This attempt, counted from 1 [default: the latest that has outputs]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    attempt: Option<u32>,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let task = self.connection.patient().await?.task(self.id);
        let notes = task.fetch_attempt(self.attempt.unwrap_or(0), self.to).await?;
        if !notes.is_empty() {
            notice(first_few(&notes));
        }
        Ok(())
    }
}
