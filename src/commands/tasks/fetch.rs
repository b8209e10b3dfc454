use std::path::PathBuf;

use fleetfit_files::first_few;

use crate::client::Connection;
use crate::output::notice;

#[derive(clap::Args)]
#[command(after_help = "\
The outputs are the paths that were given to `fleetfit submit --fetch`.

Example:
  fleetfit fetch sweep --to results")]
pub(crate) struct Args {
    /// The id of a task that has ended, or the name of an array
    id: String,
    /// The folder to put the files in. Each task of an array gets its own folder there, such as sweep.7
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    to: PathBuf,
    /// Fetch the outputs of this attempt, counted from 1 [default: the latest attempt that has outputs]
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
