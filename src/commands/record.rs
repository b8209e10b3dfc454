use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::PathBuf;

use fleetfit_core::{Resources, Timestamp};
use fleetfit_proto::{current, message};
use fleetfit_sim::trace::TraceWriter;

use crate::client::Connection;
use crate::output::{create, notice, time};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The pool to record [default: the default pool]
    #[arg(long)]
    pool: Option<String>,
    /// Go on until interrupted, after writing what the daemon's history holds
    #[arg(long)]
    follow: bool,
    /// Write the trace here [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The job label to write as the class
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
        // The listing finds jobs that are older than the history. The watch then passes its end.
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
        let mut writer = TraceWriter::new(create(self.out.as_deref())?, names)?;
        let key = |job: &current::Job| (time(job.create_time), job.job_id.clone());
        let mut live: BTreeMap<_, _> = listed.into_iter().map(|job| (key(&job), job)).collect();
        let (mut revision, mut ended) = (fleet.oldest_revision, 0u64);
        while self.follow || revision < fleet.revision {
            let message = tokio::select! {
                message = follower.next() => message?,
                () = &mut interrupted => break,
            };
            revision = message.revision;
            for job in message.events.into_iter().filter_map(|event| event.job) {
                if job.end_time.is_some() {
                    live.remove(&key(&job));
                    write(&mut writer, &job, &self.class_label)?;
                    ended += 1;
                } else {
                    live.insert(key(&job), job);
                }
            }
            writer.flush()?;
        }
        live.values().try_for_each(|job| write(&mut writer, job, &self.class_label))?;
        notice(format!(
            "wrote {ended} ended job(s), and {} live one(s) with no departure",
            live.len()
        ));
        Ok(writer.flush()?)
    }
}

fn write(
    writer: &mut TraceWriter<impl Write>,
    job: &current::Job,
    class_label: &str,
) -> anyhow::Result<()> {
    let at = |stamp| time(stamp).map(|time| Timestamp::from_micros(time.as_microsecond()));
    let class = job.labels.get(class_label).map(String::as_str);
    let expected = job.expected_duration.and_then(|span| span.try_into().ok());
    let (arrival, demand) =
        (at(job.create_time).unwrap_or_default(), Resources::parse(&job.resources)?);
    Ok(writer.write(Some(&job.job_id), arrival, at(job.end_time), &demand, class, expected)?)
}
