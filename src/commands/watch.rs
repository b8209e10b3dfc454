use fleetfit_proto::{current, message};

use crate::client::{Connection, labels};
use crate::output::{Output, amounts, plain, time, word};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  fleetfit watch
  fleetfit watch --after 0 --count 20 --json")]
pub(crate) struct Args {
    /// Start after this revision, which is the number at the start of each event's line. 0 is the fleet's first event
    /// [default: print only new events]
    #[arg(long, value_name = "REVISION")]
    after: Option<i64>,
    /// Only events of this pool
    #[arg(long)]
    pool: Option<String>,
    /// Exit after this many events
    #[arg(long, value_name = "N")]
    count: Option<usize>,
    /// Only the events of jobs with this label, and notices that a VM is draining; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::pair)]
    label: Vec<(String, String)>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request = message!(current::WatchRequest {
            labels: labels::map("label", self.label)?,
            after_revision: self.after,
            pool: self.pool.unwrap_or_default(),
        });
        let mut follower = self.connection.follow(request).await?;
        let mut left = self.count.unwrap_or(usize::MAX);
        while left > 0 {
            for event in follower.next().await?.events.iter().take(left) {
                self.output.print(event, describe)?;
                left -= 1;
            }
        }
        Ok(())
    }
}

fn describe(event: &current::Event) -> String {
    let subject = match (&event.job, &event.vm) {
        (Some(job), _) => {
            let place = super::jobs::on_vm(job) + &super::jobs::destination(job);
            format!("{} ({}){place}", job.job_id, amounts(&job.resources))
        }
        (None, Some(vm)) => format!("{} ({} in {}) {}", vm.vm_id, vm.vm_type, vm.pool, vm.address),
        (None, None) => event.rule_switch.iter().map(|it| format!("pool {}", it.pool)).collect(),
    };
    let (revision, at) = (event.revision, time(event.event_time).unwrap_or_default());
    let kind = word(event.r#type().as_str_name(), "EVENT_TYPE_");
    let reason =
        if event.reason.is_empty() { String::new() } else { format!(": {}", event.reason) };
    let deadline = event.vm.as_ref().map(super::vms::deadline).unwrap_or_default();
    plain(&format!("{revision:>6}  {at:.3}  {kind:<12}  {}{reason}{deadline}", subject.trim_end()))
}
