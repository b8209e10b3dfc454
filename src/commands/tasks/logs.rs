use std::io::{self, Write};

use crate::client::Connection;
use crate::output::notice;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  fleetfit logs sweep.7 --follow")]
pub(crate) struct Args {
    /// The id of a task, or the name of an array to print the log of each of its tasks in turn
    id: String,
    /// Keep printing until the task has ended, through later attempts too
    #[arg(long, short)]
    follow: bool,
    /// Print the log of this attempt, counted from 1 [default: the latest attempt]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    attempt: Option<u32>,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    /// The task's standard output and error go to this process's own, byte for byte, as with `run`.
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let client = self.connection.patient().await?;
        for listed in client.task(&self.id).list().await? {
            let (task, is_of_array) = (
                client.task(&listed.exact_id),
                ![&listed.task_id, &listed.exact_id].contains(&&self.id),
            );
            let id = listed.task_id.clone();
            if is_of_array
                && !self.follow
                && listed.attempts.len() < self.attempt.unwrap_or(1) as usize
            {
                continue;
            }
            let (mut parts, mut shown) =
                (task.log_of_attempt(self.attempt.unwrap_or(0), self.follow), None);
            while let Some(part) = parts.next().await? {
                match shown.replace(part.attempt) {
                    None if is_of_array => notice(format!("the log of {id}:")),
                    Some(last) if last != part.attempt => {
                        notice(format!("attempt {} of {id}:", part.attempt))
                    }
                    _ => {}
                }
                io::stdout().write_all(&part.stdout).and_then(|()| io::stdout().flush())?;
                io::stderr().write_all(&part.stderr)?;
            }
            let latest =
                if self.follow { task.list().await?.pop().unwrap_or_default() } else { listed };
            let number = shown.or(self.attempt).unwrap_or(latest.attempts.len() as u32);
            match latest.attempts.iter().find(|attempt| attempt.number == number) {
                Some(it) if it.log_incomplete => {
                    notice(format!("the log of {id} is not whole: {}", it.reason))
                }
                None if !is_of_array => {
                    notice(format!("{id} has had no attempt: {}", latest.reason))
                }
                _ => {}
            }
        }
        Ok(())
    }
}
