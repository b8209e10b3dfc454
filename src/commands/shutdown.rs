use std::time::Duration;

use fleetfit_proto::{current, message};
use tonic::Code;

use crate::client::trouble::{Told, streak};
use crate::client::{Client, Connection};
use crate::exit::Failure;
use crate::output::{Output, notice};

#[derive(clap::Args)]
#[command(after_help = "\
Queued jobs fail, and each VM closes when its last job ends. Keep the daemon running until the VMs are gone. \
`fleetfit resume` lets the pool take jobs again.

Example:
  fleetfit shutdown default --force --wait")]
pub(crate) struct Args {
    /// The pool to shut down
    pool: String,
    /// End the pool's jobs at once, instead of waiting for them to be released
    #[arg(long)]
    force: bool,
    /// Return only when the provider shows that every VM of the pool is gone
    #[arg(long)]
    wait: bool,
    /// With --wait, fail if any VM is left after this long, such as 10m. The pool stays shut down
    #[arg(long, requires = "wait", value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        let request =
            message!(current::ShutDownPoolRequest { pool: self.pool.clone(), force: self.force });
        let mut pool =
            client.fleet.shut_down_pool(request).await?.into_inner().pool.unwrap_or_default();
        if pool.job_count > 0 {
            notice(format!(
                "{} job(s) keep their VMs until they are released; --force ends them",
                pool.job_count
            ));
        }
        if self.wait {
            let limit = self.timeout.unwrap_or(Duration::MAX);
            tokio::time::timeout(limit, until_empty(&mut client, &mut pool)).await.unwrap_or_else(
                |_| {
                    let left = match pool.vm_count {
                        0 => "no listing has shown that nothing is left".into(),
                        count => format!("{count} instance(s) may still be running"),
                    };
                    let message = format!("after {limit:?}, {left}; `fleetfit status` says why");
                    Err(Failure::new(Code::DeadlineExceeded, message))
                },
            )?;
        } else if pool.vm_count > 0 {
            notice("keep the daemon running until the pool has no VMs; --wait returns then");
        }
        let reply = message!(current::ShutDownPoolResponse { pool: Some(pool) });
        self.output.print(&reply, |reply| super::status::describe(reply.pool.as_slice()))
    }
}

/// Waits until the pool has no VMs. A count of zero is trusted only after a fresh listing from the provider, since only
/// a listing can reveal an instance that the daemon does not know of yet.
async fn until_empty(client: &mut Client, pool: &mut current::PoolStatus) -> Result<(), Failure> {
    let (listed, mut told) = (pool.listing_count, Told::default());
    let began = tokio::time::Instant::now();
    loop {
        let is_fresh =
            listed.is_none() || (pool.listing_count != listed && pool.listing_count > Some(0));
        if is_fresh && pool.vm_count == 0 {
            return Ok(());
        } else if pool.held_vm_count > 0 {
            let (count, name) = (pool.held_vm_count, &pool.name);
            let message = format!(
                "{count} VM(s) are held after a restore, and will not close; run `fleetfit lift {name}`, or pass --force"
            );
            return Err(Failure::new(Code::FailedPrecondition, message));
        } else if is_fresh && pool.vm_count == pool.stranger_count {
            let (count, first) =
                (pool.vm_count, pool.strangers.first().map_or("VM", |it| &it.vm_id));
            return Err(Failure::new(
                Code::FailedPrecondition,
                format!(
                    "{count} VM(s) that are not in this fleet's history still run, and may have jobs; \
                     `fleetfit vms` lists them, and `fleetfit close {first} --force` stops one"
                ),
            ));
        }
        for (doing, trouble) in [("listing", &pool.list_trouble), ("stopping", &pool.stop_trouble)]
        {
            streak(doing, trouble).into_iter().for_each(|note| told.once(doing, note));
        }
        if began.elapsed() > Duration::from_secs(5) && pool.vm_count > 0 {
            told.once(
                "waiting",
                format!(
                    "waiting for {} VM(s) to be gone; `fleetfit vms` lists them",
                    pool.vm_count
                ),
            );
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
        *pool = crate::client::pool(client, &pool.name).await?;
    }
}
