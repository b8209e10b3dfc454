//! `cancel`, `rerun` and `forget`.

use fleetfit_client::{Error, Task};
use serde_json::json;

use crate::client::Connection;
use crate::output::{Output, json_line, plain, say};

#[derive(clap::Args)]
pub(crate) struct Named {
    /// The ids of tasks, or the names of arrays
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub(crate) struct Rerun {
    /// For an array, also run the tasks that succeeded again
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    named: Named,
}

impl Named {
    pub(crate) async fn cancel(self) -> anyhow::Result<()> {
        self.for_each("cancelled", async |task| task.cancel().await).await
    }

    pub(crate) async fn forget(self) -> anyhow::Result<()> {
        self.for_each("forgotten", async |task| task.forget().await).await
    }

    /// Applies `change` to each id in turn. If one id is refused, the others are still tried.
    async fn for_each(
        self,
        done: &str,
        change: impl AsyncFn(Task) -> Result<u64, Error>,
    ) -> anyhow::Result<()> {
        let (client, mut outcome) = (self.connection.patient().await?, Ok(()));
        for id in &self.ids {
            match change(client.task(id)).await {
                Ok(count) if self.output.json => {
                    _ = say(json_line(&json!({"task_id": id, "task_count": count})))
                }
                Ok(count) => _ = say(format!("{}: {count} task(s) {done}", plain(id))),
                Err(error) => {
                    _ = crate::exit::report(std::mem::replace(&mut outcome, Err(error.into())))
                }
            }
        }
        outcome
    }
}

impl Rerun {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        self.named.for_each("queued again", async |task| task.rerun(self.all).await).await
    }
}
