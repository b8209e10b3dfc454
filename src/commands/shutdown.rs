use std::time::Duration;

use fleetfit_proto::v1;

use crate::client::Connection;
use crate::output::{Output, notice};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pool to shut down
    pool: String,
    /// End its jobs now, and do not wait for them to be released
    #[arg(long)]
    force: bool,
    /// Return only when every VM has been seen to stop
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        let request = v1::ShutDownPoolRequest { pool: self.pool.clone(), force: self.force };
        let mut pool =
            client.fleet.shut_down_pool(request).await?.into_inner().pool.unwrap_or_default();
        if pool.job_count > 0 {
            notice(format!(
                "{} job(s) keep their VMs until they are released; --force ends them",
                pool.job_count
            ));
        }
        if pool.vm_count > 0 && !self.wait {
            notice("keep the daemon running until the pool has no VMs; --wait returns then");
        }
        while self.wait && pool.vm_count > 0 {
            tokio::time::sleep(Duration::from_millis(200)).await;
            pool = client.pool(&self.pool).await?;
        }
        let reply = v1::ShutDownPoolResponse { pool: Some(pool) };
        self.output.print(&reply, |reply| super::status::describe(reply.pool.as_slice()))
    }
}
