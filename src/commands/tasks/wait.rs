use std::time::{Duration, Instant};

use fleetfit_client::Task;
use fleetfit_proto::current;

use super::{counted, state};
use crate::client::Connection;
use crate::exit::{self, Passed};
use crate::output::{Output, notice, plain, progress};

/// When standard error is not a terminal, a line of progress is printed at most this often.
const NOTE_EVERY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "\
The wait lasts through any outage of the daemon. Ctrl-C ends only the wait, and the tasks go on.

Example:
  fleetfit wait sweep && fleetfit fetch sweep --to results

For an array or several ids, the exit code is 0 if every task succeeded, 1 if any did not, and 125 if the wait itself failed. For one task, the exit \
code is its command's own, or:
  124    the task ran past its --timeout
  125    fleetfit or the VM failed, or the wait itself did
  137    the command used more memory than it asked for
  143    the task was cancelled
  128+N  signal N ended the command")]
pub(crate) struct Args {
    /// The ids of tasks, or the names of arrays
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let client = self.connection.patient().await.map_err(|it| own_failure(it.into()))?;
        for_all(&Vec::from_iter(self.ids.iter().map(|id| client.task(id))), self.output).await
    }
}

/// Reports a failure of the wait itself, and turns it into exit code 125, so that a script can tell it from the task's
/// own exit code.
fn own_failure(error: anyhow::Error) -> anyhow::Error {
    exit::report(Err(error));
    Passed(exit::RUN_FAILED).into()
}

pub(super) async fn for_all(tasks: &[Task], output: Output) -> anyhow::Result<()> {
    // Check every id first, so that a mistyped one does not show up only after a night of waiting for the others.
    for task in &tasks[1..] {
        task.progress().next().await.map_err(|it| own_failure(it.into()))?;
    }
    // Wait for all tasks from the start, since one task may end and expire while another still runs.
    let await_end = |task: &Task| {
        let task = task.clone();
        tokio::spawn(async move { task.wait().await })
    };
    let later_ends = Vec::from_iter(tasks[1..].iter().map(await_end).map(Some));
    let mut code = 0;
    for (task, end) in tasks.iter().zip([None].into_iter().chain(later_ends)) {
        let last = match end {
            Some(end) if end.is_finished() => end.await?.map_err(Into::into),
            _ => follow(task).await,
        };
        let last = last.map_err(own_failure)?;
        let counts = last.counts.clone().unwrap_or_default();
        code = match last.task.as_ref().and_then(|it| it.exit_code).filter(|_| tasks.len() == 1) {
            Some(own) => own as u8,
            None => code.max(u8::from(counts.failed + counts.cancelled > 0)),
        };
        // Ignore a failure to print, because the exit code matters even if nobody reads the output.
        _ = output.print(&last, |last| plain(&standing(task.id(), last)));
        if counts.failed > 0 && last.task.is_none() && !output.json {
            notice(format!(
                "`fleetfit tasks {0} --state failed` lists the failed ones, and `fleetfit rerun {0}` runs them again",
                task.id()
            ));
        }
    }
    Err(Passed(code).into())
}

async fn follow(task: &Task) -> anyhow::Result<current::WaitTaskResponse> {
    let (mut updates, bar) = (task.progress(), progress("", 1));
    let (mut last, mut noted) = (current::WaitTaskResponse::default(), None::<Instant>);
    while let Some(update) = updates.next().await? {
        let (counts, words) =
            (update.counts.clone().unwrap_or_default(), plain(&standing(task.id(), &update)));
        let ended = counts.succeeded + counts.failed + counts.cancelled;
        bar.set_length((ended + counts.queued + counts.starting + counts.running) as u64);
        bar.set_position(ended as u64);
        let is_due =
            noted.is_none_or(|it| it.elapsed() >= NOTE_EVERY) || update.obstacle != last.obstacle;
        if bar.is_hidden() && is_due && !update.ended {
            notice(&words);
            noted = Some(Instant::now());
        }
        bar.set_message(words);
        last = update;
    }
    Ok(last)
}

fn standing(id: &str, update: &current::WaitTaskResponse) -> String {
    let (words, why) = match &update.task {
        Some(task) => (state(task), &task.reason),
        None => (update.counts.as_ref().map(counted).unwrap_or_default(), &update.obstacle),
    };
    if why.is_empty() { format!("{id}: {words}") } else { format!("{id}: {words} ({why})") }
}
