use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pool to resume
    pool: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::ResumePoolRequest { pool: self.pool });
        let reply = self.connection.open().await?.fleet.resume_pool(request).await?.into_inner();
        self.output.print(&reply, |reply| super::status::describe(reply.pool.as_slice()))
    }
}
