mod tries;

use std::path::PathBuf;
use std::time::Duration;

use fleetfit_client::Client;
use fleetfit_proto::{current, message};
use fleetfit_run::{Command, End, Run};
use rustix::process::{Pid, Signal, getpid, getppid, kill_process, test_kill_process};

use crate::client::Connection;
use crate::client::needs::{Needs, duration};
use crate::client::route::Route;
use crate::client::work::Work;
use crate::exit::{self, Passed};
use crate::output::{Notes, say};
use tries::Tries;

#[derive(clap::Args)]
#[command(after_help = "\
The command lasts only as long as `fleetfit run` does. For work that should go on without you, use \
`fleetfit submit`.

Examples:
  fleetfit run cpu=1 -- uname -a
  fleetfit run cpu=2 memory=4Gi --copy . --exclude .git --fetch report.xml -- make test

The exit code is the command's own, or:
  124    the command ran past --timeout
  125    fleetfit or the VM failed
  137    the command used more memory than it asked for
  128+N  signal N ended the command")]
pub(crate) struct Args {
    #[command(flatten)]
    needs: Needs,
    /// The job's id [default: a generated id]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
    #[command(flatten)]
    work: Work,
    /// The local folder to put fetched files in [default: the current folder]
    #[arg(long, value_name = "FOLDER")]
    fetch_to: Option<PathBuf>,
    /// Run the command again, up to this many times, if its VM is lost or at fault, or if the command fails after the
    /// --on-drain signal
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u32,
    /// The job's lease, which `fleetfit run` keeps renewing. If `fleetfit run` dies, the VM kills the command after
    /// half of this time, and the job is released after all of it
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    lease: prost_types::Duration,
    /// If the pool is at its limits, fail instead of waiting in the pool's queue
    #[arg(long, conflicts_with_all = ["queue", "priority"])]
    no_queue: bool,
    /// The job's priority in the pool's queue. A job with a higher number leaves the queue sooner [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Change nothing, and say where the job would go and why
    #[arg(long)]
    dry_run: bool,
    /// For the Dask and Snakemake adapters: act as on SIGTERM once the parent process, which has this id, has ended
    #[arg(long, hide = true, value_name = "PID")]
    end_with_parent: Option<i32>,
    // `run` queues and waits by default. It accepts these two flags so that the flags for `place` also work here.
    #[arg(long, hide = true)]
    queue: bool,
    #[arg(long, hide = true)]
    wait: bool,
    #[command(flatten)]
    route: Route,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let code = self.try_run().await.unwrap_or_else(|error| {
            exit::report(Err(error));
            exit::RUN_FAILED
        });
        Err(Passed(code).into())
    }

    async fn try_run(self) -> anyhow::Result<u8> {
        self.end_with_parent.and_then(Pid::from_raw).map(|parent| tokio::spawn(end_with(parent)));
        let job_id =
            self.name.unwrap_or_else(|| format!("run-{:012x}", rand::random::<u64>() >> 16));
        let (lease, queue, priority) =
            (Some(self.lease), !self.no_queue, self.priority.unwrap_or_default());
        let request = message!(current::PlaceRequest {
            lease,
            queue,
            priority,
            ..self.needs.request(job_id)?
        });
        let memory = request.resources.get("memory").cloned();
        memory.as_deref().map_or(Ok(()), Command::check_memory)?;

        let mut daemon = self.connection.open().await?;
        let pool = crate::client::pool(&mut daemon, request.pools.first().unwrap_or(&request.pool));
        let pool = pool.await?;
        crate::client::check_runs_commands(&pool)?;
        let mut longest_runs = Vec::from_iter(pool.longest_run);
        for name in request.pools.iter().skip(1) {
            let other = crate::client::pool(&mut daemon, name).await?;
            crate::client::check_runs_commands(&other)?;
            longest_runs.extend(other.longest_run);
            let mixed = "the pools of one run must all be local, or all be reached by ssh";
            anyhow::ensure!(other.local == pool.local, mixed);
        }
        if self.dry_run {
            let request = message!(current::ExplainPlaceRequest { place: Some(request) });
            say(super::place::explain(daemon.placement.explain_place(request).await?.get_ref()))?;
            return Ok(0);
        }

        let mut command = self.work.command()?;
        for longest in longest_runs {
            let timeout = command.timeout.unwrap_or_default();
            fleetfit_text::check_timeout(timeout, longest.try_into()?)
                .map_err(anyhow::Error::msg)?;
        }
        anyhow::ensure!(
            self.fetch_to.is_none() || !command.fetch.is_empty(),
            "--fetch-to needs something to fetch; give --fetch"
        );
        (command.fetch_to, command.is_repeatable) =
            (self.fetch_to.unwrap_or_default(), self.retries > 0 || command.on_drain.is_some());
        let options = self.connection.options();
        if !command.copy.is_empty() {
            command.private_paths = private_paths(&mut daemon).await?;
            command
                .private_paths
                .extend(options.token_file.iter().chain(&options.key_file).cloned());
        }
        let mut route = fleetfit_run::Route::from(self.route);
        route.is_through_daemon = pool.local;
        let (mut run, notes) =
            (Run::prepare(command, route, crate::stdin::Stdin)?, &Notes::start());
        run.take_notes().iter().for_each(|note| notes.add(note));

        let (client, signals) = (Client::with(options)?, super::signals()?);
        let end = Tries { run, request, client, daemon, signals, notes }
            .until_ended(self.retries)
            .await?;
        let (code, note) = describe(end, memory);
        note.iter().for_each(|note| notes.add(note));
        Ok(code)
    }
}

/// The exit code for a command's end, with a note if the code alone would not explain it.
fn describe(end: End, memory: Option<String>) -> (u8, Option<String>) {
    match (end, memory) {
        (End::Exited(code), _) => (code, None),
        (End::Interrupted(signal) | End::Killed(signal @ 13), _) => (128 + signal, None),
        (End::Killed(signal), _) => {
            (signal | 128, Some(format!("signal {signal} ended the command")))
        }
        (End::OutOfMemory, Some(memory)) => (
            137,
            Some(format!(
                "the command was killed for running out of memory; it asked for memory={memory}"
            )),
        ),
        (End::OutOfMemory, None) => {
            (137, Some("the command was killed as its VM ran out of memory; ask for memory".into()))
        }
        (End::TimedOut, _) => {
            (124, Some("the command was stopped, as its --timeout had passed".into()))
        }
        _ => (exit::RUN_FAILED, None),
    }
}

async fn private_paths(daemon: &mut crate::client::Client) -> Result<Vec<PathBuf>, exit::Failure> {
    match daemon.placement.list_private_paths(current::ListPrivatePathsRequest::default()).await {
        Ok(reply) => Ok(reply.into_inner().paths.into_iter().map(Into::into).collect()),
        // An older daemon lacks this call, so its private files are recognised only by their usual names.
        Err(status) if status.code() == tonic::Code::Unimplemented => Ok(Vec::new()),
        Err(status) => Err(status.into()),
    }
}

/// Sends this process SIGTERM once `parent` has ended. A parent that is killed cannot end its children, whose jobs
/// would otherwise go on renting VMs.
async fn end_with(parent: Pid) {
    // A process gets a new parent as soon as its own ends, even while the old parent is still a zombie.
    let first = getppid();
    while getppid() == first && test_kill_process(parent).is_ok() {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    _ = kill_process(getpid(), Signal::TERM);
}
