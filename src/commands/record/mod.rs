mod run;
mod tasks;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::PathBuf;

use fleetfit_core::Resources;
use fleetfit_proto::{current, message};
use fleetfit_sim::trace::TraceWriter;

use crate::client::Connection;
use crate::output::{create, notice, time};
use run::Run;
use tasks::Attempts;

#[derive(clap::Args)]
#[command(after_help = "\
`fleetfit simulate`, `advise` and `replay` can read the trace. Each job counts from when it began to run, so time in \
the queue is left out.

Example:
  fleetfit record --out jobs.csv")]
pub(crate) struct Args {
    /// The pool to record [default: the only pool, or the one named "default"]
    #[arg(long)]
    pool: Option<String>,
    /// After writing the jobs in the daemon's history, keep recording until interrupted
    #[arg(long)]
    follow: bool,
    /// Write the trace to this file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The job label whose value goes in the trace's class column, which groups similar jobs
    #[arg(long, value_name = "KEY", default_value = "class")]
    class_label: String,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut interrupted = std::pin::pin!(super::interrupted()?);
        let mut client = self.connection.open().await?;
        let pool = crate::client::pool(&mut client, self.pool.as_deref().unwrap_or("")).await?;
        // The listing finds live jobs that are older than the retained events. The revision is read after the listing,
        // so the watch covers every change that the listing saw.
        let request = message!(current::ListJobsRequest { pool: pool.name.clone() });
        let listed = client.jobs(request).await?.jobs;
        let fleet = client.status().await?;
        let request = message!(current::WatchRequest {
            after_revision: Some(fleet.oldest_revision),
            pool: pool.name
        });
        let mut follower = self.connection.follow(request).await?;
        if fleet.oldest_revision > 0 {
            notice(format!(
                "jobs that ended by revision {} are no longer in the daemon's history",
                fleet.oldest_revision
            ));
        }

        let capacities = pool.vm_types.iter().map(|vm_type| &vm_type.capacity);
        let names: BTreeSet<_> = capacities
            .chain(listed.iter().map(|job| &job.resources))
            .flat_map(BTreeMap::keys)
            .collect();
        let mut recorder = Recorder {
            writer: TraceWriter::with_use(create(self.out.as_deref())?, names)?,
            class_label: self.class_label,
            attempts: Attempts::default(),
            daemon: self.connection.patient().await?,
            counts: Counts::default(),
        };
        let key = |job: &current::Job| (time(job.create_time), job.job_id.clone());
        let mut live =
            BTreeMap::from_iter(listed.into_iter().map(|job| (key(&job), Run::new(job))));
        let mut revision = fleet.oldest_revision;
        while self.follow || revision < fleet.revision {
            let message = tokio::select! {
                message = follower.next() => message?,
                () = &mut interrupted => break,
            };
            revision = message.revision;
            for mut event in message.events {
                let Some(job) = event.job.take() else { continue };
                let (key, has_ended) = (key(&job), job.end_time.is_some());
                let run =
                    live.remove(&key).unwrap_or_else(|| Run::new(job.clone())).after(&event, job);
                match has_ended {
                    true => recorder.write(run, event.revision > fleet.revision).await?,
                    false => _ = live.insert(key, run),
                }
            }
            recorder.writer.flush()?;
        }
        for run in live.into_values() {
            recorder.write(run, self.follow).await?;
        }
        recorder.counts.tell();
        Ok(recorder.writer.flush()?)
    }
}

struct Recorder<W: Write> {
    writer: TraceWriter<W>,
    class_label: String,
    attempts: Attempts,
    daemon: fleetfit_client::Client,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    ended: u64,
    live: u64,
    never_ran: u64,
    too_small: u64,
    unknown_start: u64,
}

impl<W: Write> Recorder<W> {
    async fn write(&mut self, run: Run, is_recent: bool) -> anyhow::Result<()> {
        let (job, counts) = (&run.job, &mut self.counts);
        let Some(start) = run.start() else {
            counts.never_ran += 1;
            return Ok(());
        };
        let attempt = self.attempts.of(job, is_recent, &self.daemon).await?;
        if attempt.as_ref().is_some_and(|it| it.was_too_small) {
            counts.too_small += 1;
            return Ok(());
        }
        *if job.end_time.is_some() { &mut counts.ended } else { &mut counts.live } += 1;
        counts.unknown_start += u64::from(run.is_older_than_history());
        let demand = Resources::parse(attempt.as_ref().map_or(&job.resources, |it| &it.asked))?;
        Ok(self.writer.write_with_use(
            Some(&job.job_id),
            (start, run.end()),
            &demand,
            job.labels.get(&self.class_label).map(String::as_str),
            job.expected_duration.and_then(|span| span.try_into().ok()),
            attempt.map(|it| it.used).unwrap_or_default(),
        )?)
    }
}

impl Counts {
    fn tell(&self) {
        let Self { ended, live, never_ran, too_small, unknown_start } = *self;
        notice(format!("wrote {ended} ended job(s), and {live} live one(s) with no departure"));
        let remarks = [
            (never_ran, "never ran, or still wait, and are left out"),
            (
                too_small,
                "were attempts that the pool had sized too small and ran again, and are left out",
            ),
            (
                unknown_start,
                "began to run before the daemon's history, and count from when they were placed",
            ),
        ];
        for (count, remark) in remarks.into_iter().filter(|(count, _)| *count > 0) {
            notice(format!("{count} job(s) {remark}"));
        }
    }
}
