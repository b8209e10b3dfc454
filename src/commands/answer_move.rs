use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, plain};

#[derive(clap::Args)]
pub(crate) struct Args {
    job: String,
    /// Where it is asked to move to, as `fleetfit jobs` and `fleetfit watch` show
    vm: String,
    /// Answer only the move with this `move_id`, and no later one to the same VM
    #[arg(long)]
    move_id: Option<u64>,
    /// It stays where it is [default: confirm that it now runs there]
    #[arg(long)]
    decline: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::AnswerMoveRequest {
            job_id: self.job,
            vm_id: self.vm,
            confirm: !self.decline,
            move_id: self.move_id.unwrap_or_default(),
        });
        let reply =
            self.connection.open().await?.placement.answer_move(request).await?.into_inner();
        self.output.print(&reply, |reply| {
            let job = reply.job.clone().unwrap_or_default();
            let (state, on_vm) = (super::jobs::state(&job), super::jobs::on_vm(&job));
            plain(&format!("{} is {state}{on_vm}", job.job_id))
        })
    }
}
