use fleetfit_proto::{current, message};

use crate::client::{Connection, labels, trouble};
use crate::output::{Output, age, amounts, headed_table, pairs, plain, word};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  fleetfit jobs --label project=atlas
  fleetfit jobs render-7 --json")]
pub(crate) struct Args {
    /// Show only the job with this id, even if it has ended
    #[arg(conflicts_with_all = ["pool", "vm"])]
    job: Option<String>,
    /// Only jobs in this pool
    #[arg(long)]
    pool: Option<String>,
    /// Only jobs on the VM with this id
    #[arg(long)]
    vm: Option<String>,
    /// Only jobs with this label; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::pair, conflicts_with = "job")]
    label: Vec<(String, String)>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        if let Some(job_id) = self.job {
            let reply = client
                .placement
                .get_job(message!(current::GetJobRequest { job_id }))
                .await?
                .into_inner();
            return self.output.print(&reply, |reply| {
                describe(reply.job.as_slice())
                    + &doubts(reply.job.iter().flat_map(|job| &job.doubts))
            });
        }
        let request = message!(current::ListJobsRequest {
            pool: self.pool.unwrap_or_default(),
            vm_id: self.vm.unwrap_or_default(),
            labels: labels::map("label", self.label)?
        });
        let reply = client.jobs(request).await?;
        self.output.print(&reply, |reply| describe(&reply.jobs))
    }
}

fn describe(jobs: &[current::Job]) -> String {
    let row = |job: &current::Job| {
        let asked =
            |it: &current::JobMove| format!("asked to move{}: {}", destination(job), it.reason);
        [
            ("JOB", job.job_id.clone()),
            ("TEAM", job.team.clone()),
            ("POOL", job.pool.clone()),
            ("STATE", state(job)),
            ("RESOURCES", amounts(&job.resources)),
            ("VM", job.vm_id.clone()),
            ("ADDRESS", job.vm_address.clone()),
            ("PORTS", ports(&job.ports)),
            ("PRIORITY", if job.priority == 0 { String::new() } else { job.priority.to_string() }),
            ("DEVICES", devices(job)),
            ("AGE", age(job.create_time)),
            ("LABELS", pairs(&job.labels)),
            ("REASON", job.r#move.as_ref().map_or_else(|| reason(job), asked)),
        ]
    };
    headed_table(jobs.iter().map(row)).unwrap_or("no jobs".into())
}

/// The daemon gives a reason for a job that is queued or has ended, but none for one that waits for its VM.
fn reason(job: &current::Job) -> String {
    if !job.reason.is_empty() || job.state() != current::JobState::Waiting {
        return job.reason.clone();
    }
    "its VM is not ready yet; `fleetfit status` shows any trouble in starting VMs".into()
}

/// Describes each doubt (a VM type and zone that has lately failed to start VMs). Every line starts with a newline, so
/// that the result can be appended to other text.
pub(super) fn doubts<'a>(doubts: impl IntoIterator<Item = &'a current::Doubt>) -> String {
    doubts.into_iter().map(|doubt| format!("\n{}", plain(&trouble::doubt(doubt)))).collect()
}

pub(super) fn state(job: &current::Job) -> String {
    word(job.state().as_str_name(), "JOB_STATE_")
}

/// Returns " on VM", to append to other text. Empty for a job that has had no VM.
pub(super) fn on_vm(job: &current::Job) -> String {
    if job.vm_id.is_empty() { String::new() } else { format!(" on {}", job.vm_id) }
}

/// Returns " to VM at ADDRESS", to append to other text. Empty unless the job is asked to move.
pub(super) fn destination(job: &current::Job) -> String {
    let Some(it) = &job.r#move else { return String::new() };
    let with = if it.ports.is_empty() { "" } else { " with the ports " };
    format!(" to {} at {}{with}{}", it.vm_id, it.vm_address, ports(&it.ports))
}

/// Formats ports as in `admin=7001 game=7000`.
pub(super) fn ports(ports: &std::collections::BTreeMap<String, u32>) -> String {
    Vec::from_iter(ports.iter().map(|(name, number)| format!("{name}={number}"))).join(" ")
}

/// Returns the job's state, followed by its reason if it has one.
pub(super) fn fate(job: &current::Job) -> String {
    if job.reason.is_empty() { state(job) } else { format!("{}: {}", state(job), job.reason) }
}

pub(super) fn devices(job: &current::Job) -> String {
    let lists = job.devices.iter().map(|(name, list)| format!("{name} {:?}", list.indices));
    lists.collect::<Vec<_>>().join(" ")
}
