use std::time::Duration;

use fleetfit_proto::{current, message};
use tonic::Code;

use crate::client::needs::{Needs, duration};
use crate::client::trouble::{self, Told};
use crate::client::{Client, Connection};
use crate::exit::Failure;
use crate::output::{Output, plain, table};

#[derive(clap::Args)]
#[command(after_help = "\
The daemon chooses a VM, and opens a new one if none has room. It does not start your program: start that at the \
VM's address, and call `fleetfit release` when it ends. To have fleetfit run a command, use `run` or `submit`.

Example:
  fleetfit place render-7 cpu=2 memory=4Gi --wait
  fleetfit release render-7")]
pub(crate) struct Args {
    /// An id of your choice for the job. Repeating the same request for a live job is safe
    job: String,
    #[command(flatten)]
    needs: Needs,
    /// Return only when the job's VM is ready
    #[arg(long)]
    wait: bool,
    /// With --wait, give up after this long, such as 5m. The job stays placed
    #[arg(long, requires = "wait", value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// If the pool is at its limits, put the job in the pool's queue instead of refusing it
    #[arg(long)]
    queue: bool,
    /// The job's priority in the pool's queue. A job with a higher number leaves the queue sooner [default: 0]
    #[arg(long, value_name = "N", requires = "queue", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Refuse the job unless a ready VM has room for it. The pool then opens room for your next try
    #[arg(long, conflicts_with = "queue")]
    ready_only: bool,
    /// Let the daemon ask you to move the job to another VM while it runs. Answer with `fleetfit move`
    #[arg(long)]
    movable: bool,
    /// Change nothing, and say where the job would go and why
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// An id of your choice that all retries of this request share, so that a late retry cannot place the job again
    /// after it has ended
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// Release the job if it goes this long without `fleetfit renew`, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    lease: Option<prost_types::Duration>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut request = tonic::Request::new(message!(current::PlaceRequest {
            wait_ready: self.wait,
            request_id: self.request_id.unwrap_or_default(),
            lease: self.lease,
            queue: self.queue,
            movable: self.movable,
            ready_only: self.ready_only,
            priority: self.priority.unwrap_or_default(),
            ..self.needs.request(self.job)?
        }));
        if let Some(timeout) = self.timeout {
            request.set_timeout(timeout.min(fleetfit_core::limits::DURATION));
        }
        let client = self.connection.open().await?;
        let mut placement = client.placement.clone();
        if self.dry_run {
            let request =
                message!(current::ExplainPlaceRequest { place: Some(request.into_inner()) });
            return self.output.print(placement.explain_place(request).await?.get_ref(), explain);
        }
        let (job_id, had_choice) =
            (request.get_ref().job_id.clone(), !request.get_ref().pools.is_empty());
        let reply = tokio::select! {
            reply = placement.place(request) => reply?.into_inner(),
            never = narrate(client, job_id) => match never {},
        };
        self.output.print(&reply, |reply| describe(reply, had_choice))?;
        match reply.job.filter(|job| job.end_time.is_some()) {
            Some(job) => Err(Failure::new(
                Code::Aborted,
                format!("job {:?} is {}", job.job_id, super::jobs::fate(&job)),
            )
            .into()),
            None => Ok(()),
        }
    }
}

/// Prints why a job is still waiting, until the future is dropped. It ignores errors, because the Place call that runs
/// beside it reports them.
pub(super) async fn narrate(mut client: Client, job_id: String) -> std::convert::Infallible {
    let mut told = Told::default();
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let reply = client
            .placement
            .get_job(message!(current::GetJobRequest { job_id: job_id.clone() }))
            .await;
        let Some(job) = reply.ok().and_then(|reply| reply.into_inner().job) else { continue };
        if job.vm_id.is_empty() {
            told.once("queue", format!("job {:?} waits: {}", job.job_id, job.reason));
        }
        for doubt in &job.doubts {
            told.once(format!("{} {}", doubt.vm_type, doubt.zone), trouble::doubt(doubt));
        }
        let pool = crate::client::pool(&mut client, &job.pool).await.unwrap_or_default();
        trouble::pause(&pool).into_iter().for_each(|note| told.once("pause", note));
    }
}

/// Describes where the job was placed. The text names the pool if `had_choice`, which means that the request named
/// several.
fn describe(reply: &current::PlaceResponse, had_choice: bool) -> String {
    let job = reply.job.clone().unwrap_or_default();
    let mut text =
        format!("{} is {}{}", job.job_id, super::jobs::state(&job), super::jobs::on_vm(&job));
    if reply.opened_vm {
        text += " (opened for it)";
    }
    if had_choice {
        text += &format!(" in pool {}", job.pool);
    }
    if !job.vm_address.is_empty() {
        text += &format!(" at {}", job.vm_address);
    }
    if !job.devices.is_empty() {
        text += &format!(", using {}", super::jobs::devices(&job));
    }
    if !job.ports.is_empty() {
        text += &format!(", with the ports {}", super::jobs::ports(&job.ports));
    }
    if job.state() == current::JobState::Waiting && !job.reason.is_empty() {
        text += &format!(": {}", job.reason);
    }
    plain(&text) + &super::jobs::doubts(&job.doubts)
}

pub(super) fn explain(reply: &current::ExplainPlaceResponse) -> String {
    let mut parts = vec![plain(&reply.summary) + &super::jobs::doubts(&reply.doubts)];
    if !reply.passed_over.is_empty() {
        let rows = reply.passed_over.iter().map(|vm| [vm.vm_id.clone(), vm.reason.clone()]);
        parts.push(table(["PASSED OVER", "WHY"], rows));
    }
    if reply.vm_type_costs.len() > 1 {
        let rows =
            reply.vm_type_costs.iter().map(|(name, cost)| [name.clone(), format!("{cost:.3}")]);
        parts.push(table(["VM TYPE", "EXPECTED POOL COST PER HOUR"], rows));
    }
    parts.join("\n\n")
}
