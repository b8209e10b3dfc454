use std::collections::HashMap;

use fleetfit_core::{Resources, Timestamp, seconds};
use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::current::{self, operation::Request, operation_result::Result as Reply};
use fleetfit_proto::message;
use fleetfit_sim::Bounds;
use fleetfit_sim::trace::{Step, Trace};
use tonic::Code;

use crate::client::{Client, Connection, LoadTarget, load};
use crate::exit::Failure;
use crate::output::{Output, notice, progress, say, table};
use crate::trace_file::TraceFile;

#[derive(clap::Args)]
#[command(after_help = "\
The jobs are placed and released as fast as the daemon allows, and VM time is counted in the trace's own seconds. \
The pool must have mock VMs, unless you give --allow-real-vms.

Example:
  fleetfit replay gaming.csv")]
pub(crate) struct Args {
    #[command(flatten)]
    target: LoadTarget,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    trace: TraceFile,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        let pool = self.target.find(&mut client).await?;
        let capacities = pool.vm_types.iter().map(|vm_type| Resources::parse(&vm_type.capacity));
        let capacities = capacities.collect::<Result<Vec<_>, _>>()?;
        let trace = self.trace.read(&capacities)?;

        // A random prefix keeps the ids unique to this run, so that it cannot release anyone else's job.
        let prefix = format!("replay-{:06x}-", rand::random::<u32>() >> 8);
        let mut replay = Replay {
            trace: &trace,
            pool: &pool.name,
            prefix,
            live: HashMap::new(),
            tally: Tally::default(),
        };
        let outcome = tokio::select! {
            outcome = replay.run(client.clone()) => outcome,
            () = super::interrupted()? => Err(Failure::new(Code::Cancelled, "interrupted")),
        };
        if let Err(failure) = outcome {
            if load::release_all(&mut client, replay.live.keys().map(|job| replay.id(*job)))
                .await
                .is_err()
            {
                notice(format!(
                    "jobs whose ids start with {} may be left in the pool",
                    replay.prefix
                ));
            }
            return Err(failure.into());
        }

        let tally = replay.tally;
        if tally.shared {
            notice(
                "some VMs were open before or after their replayed jobs; only the time with such jobs is counted",
            );
        }
        let (jobs, vm_seconds) = (trace.jobs.len(), seconds(tally.vm_micros));
        let bound = Bounds::of(&trace, &capacities).lower_bound_vm_seconds;
        if self.output.json {
            return Ok(say(serde_json::json!({
                "jobs": jobs,
                "policy": pool.policy,
                "vm_seconds": vm_seconds,
                "vms_opened": tally.vms_opened,
                "lower_bound_vm_seconds": bound,
                "ratio": vm_seconds / bound,
            }))?);
        }
        let ratio = format!("{:.3}", vm_seconds / bound);
        let row = [
            pool.policy,
            jobs.to_string(),
            tally.vms_opened.to_string(),
            vm_seconds.to_string(),
            bound.to_string(),
            ratio,
        ];
        Ok(say(table(
            ["POLICY", "JOBS", "VMS OPENED", "VM SECONDS", "LOWER BOUND", "RATIO"],
            [row],
        ))?)
    }
}

struct Replay<'a> {
    trace: &'a Trace,
    pool: &'a str,
    prefix: String,
    /// The jobs that may be live on the daemon, by index in the trace. Each has its VM's id once the daemon has
    /// replied.
    live: HashMap<usize, String>,
    tally: Tally,
}

/// VM time in the trace's own seconds.
#[derive(Default)]
struct Tally {
    /// For each VM that has replayed jobs: since when it has had any, and how many it has.
    open: HashMap<String, (Timestamp, u64)>,
    vm_micros: u128,
    vms_opened: u64,
    /// Whether any VM was open before or after its replayed jobs, because of idle time or other callers' jobs.
    shared: bool,
}

impl Replay<'_> {
    async fn run(&mut self, mut client: Client) -> Result<(), Failure> {
        let bar = progress("replaying", 2 * self.trace.jobs.len() as u64);
        let mut steps = self.trace.steps().peekable();
        while steps.peek().is_some() {
            let batch: Vec<_> = steps.by_ref().take(MAX_BATCH).collect();
            let requests = batch.iter().map(|(_, step)| self.request(*step)).collect();
            for ((now, step), reply) in batch.iter().zip(load::batch(&mut client, requests).await?)
            {
                self.count(*now, *step, reply)?;
            }
            bar.inc(batch.len() as u64);
        }
        Ok(())
    }

    fn id(&self, job: usize) -> String {
        format!("{}{job}", self.prefix)
    }

    fn request(&mut self, step: Step) -> Request {
        let index = match step {
            Step::Arrive(index) => index,
            Step::Depart(index) => {
                return Request::Release(message!(current::ReleaseRequest {
                    job_id: self.id(index)
                }));
            }
        };
        self.live.insert(index, String::new());
        let job = &self.trace.jobs[index];
        let demand = self.trace.demands[job.demand as usize].iter();
        let class = job
            .class()
            .map(|class| ("class".into(), self.trace.classes[class as usize].to_string()));
        Request::Place(message!(current::PlaceRequest {
            job_id: self.id(index),
            pool: self.pool.into(),
            resources: demand
                .map(|(name, amount)| (name.to_string(), amount.to_string()))
                .collect(),
            labels: class.into_iter().collect(),
            expected_duration: job.expected_duration().and_then(|span| span.try_into().ok())
        }))
    }

    fn count(&mut self, now: Timestamp, step: Step, reply: Reply) -> Result<(), Failure> {
        let (Step::Arrive(job) | Step::Depart(job)) = step;
        let tally = &mut self.tally;
        match reply {
            Reply::Place(placed) => {
                let vm = placed.job.unwrap_or_default().vm_id;
                let (_, jobs) = tally.open.entry(vm.clone()).or_insert((now, 0));
                tally.shared |= (*jobs == 0) != placed.opened_vm;
                tally.vms_opened += u64::from(placed.opened_vm);
                *jobs += 1;
                self.live.insert(job, vm);
            }
            Reply::Release(released) => {
                let vm = self.live.remove(&job).unwrap_or_default();
                let (since, jobs) =
                    tally.open.get_mut(&vm).expect("a job arrives before it departs");
                *jobs -= 1;
                tally.shared |= (*jobs == 0) != released.closed_vm;
                if *jobs == 0 {
                    tally.vm_micros += u128::from(now.micros_since(*since));
                    tally.open.remove(&vm);
                }
            }
            Reply::Error(error) => return Err(error.into()),
            _ => return Err(Failure::new(Code::Internal, "the daemon answered another request")),
        }
        Ok(())
    }
}
