use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, plain};

#[derive(clap::Args)]
#[command(after_help = "\
The daemon may ask for a job that was placed with --movable to move, so that its VM can close. Start the job on the \
new VM, and then confirm. After you confirm, the old VM may stop at once.

Example:
  fleetfit move render-7 VM")]
pub(crate) struct Args {
    /// The id of the job that is asked to move
    job: String,
    /// The id of the VM that the job is asked to move to, as `fleetfit jobs` and `fleetfit watch` show it
    vm: String,
    /// Answer only the move with this id, and not a later move to the same VM. `fleetfit jobs JOB --json` shows it as
    /// `move_id`
    #[arg(long)]
    move_id: Option<u64>,
    /// Decline the move, so that the job stays where it is. Without this flag, you confirm that the job is running on
    /// the new VM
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
