use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use fleetfit_client::{Client, Job};
use fleetfit_proto::{current, message};
use fleetfit_run::{Command, End, ErrorKind, Run};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, interval_at, timeout};

use crate::client::Connection;
use crate::client::needs::{Needs, duration};
use crate::client::route::Route;
use crate::exit::{self, Passed};
use crate::output::{Notes, say};

/// For the daemon to answer a release. After that the lease frees the room.
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "\
The exit code is the command's, or:
  124    --timeout passed
  125    fleetfit or the VM failed
  137    the command used more memory than it asked for
  128+N  the signal N ended it")]
pub(crate) struct Args {
    #[command(flatten)]
    needs: Needs,
    /// The program and its arguments, which no shell reads
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// The job's id [default: a new one]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
    /// A variable for the command; a bare name passes yours; repeatable
    #[arg(long, short, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(variable))]
    env: Vec<(String, OsString)>,
    /// Put this file or folder in the command's directory; repeatable
    #[arg(long, value_name = "PATH")]
    copy: Vec<PathBuf>,
    /// Bring this file or folder back from there; repeatable
    #[arg(long, value_name = "PATH")]
    fetch: Vec<PathBuf>,
    /// Where fetched files go [default: here]
    #[arg(long, value_name = "FOLDER", requires = "fetch")]
    fetch_to: Option<PathBuf>,
    /// Run it in a container of this image, with the VM's podman
    #[arg(long)]
    image: Option<String>,
    /// Stop the command once it has run this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Run it again, up to this many times, if its VM is lost or at fault
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u32,
    /// If this process dies, the room is freed after this long, and the command ends after half of it
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = duration)]
    lease: prost_types::Duration,
    /// Fail at the pool's limits, and do not wait in its queue
    #[arg(long, conflicts_with_all = ["queue", "priority"])]
    no_queue: bool,
    /// A higher one leaves the queue sooner [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Change nothing, and say where the job would go and why
    #[arg(long)]
    dry_run: bool,
    // These are as for `place`, and are what it does anyway.
    #[arg(long, hide = true)]
    queue: bool,
    #[arg(long, hide = true)]
    wait: bool,
    #[command(flatten)]
    route: Route,
    #[command(flatten)]
    connection: Connection,
}

struct Runner {
    run: Run,
    request: current::PlaceRequest,
    client: Client,
    /// For questions, which may fail.
    daemon: crate::client::Client,
    signals: UnboundedReceiver<u8>,
    notes: Notes,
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
        let pool = crate::client::pool(&mut daemon, &request.pool).await?;
        let name = pool.name;
        anyhow::ensure!(
            pool.ssh,
            "pool \"{name}\" gives no access to its VMs; it needs real ones, and [pools.{name}.ssh] in the daemon's settings"
        );
        if self.dry_run {
            let request = message!(current::ExplainPlaceRequest { place: Some(request) });
            say(super::place::explain(daemon.placement.explain_place(request).await?.get_ref()))?;
            return Ok(0);
        }

        let mut command = Command::default();
        (command.arguments, command.variables, command.image) =
            (self.command, self.env, self.image);
        (command.copy, command.fetch, command.fetch_to) =
            (self.copy, self.fetch, self.fetch_to.unwrap_or_default());
        (command.timeout, command.is_repeatable) = (self.timeout, self.retries > 0);
        let run = Run::prepare(command, self.route.into(), crate::stdin::Stdin)?;
        let client = Client::with(self.connection.options())?;
        let mut runner = Runner {
            run,
            request,
            client,
            daemon,
            signals: super::signals()?,
            notes: Notes::start(),
        };

        let mut retries_left = self.retries;
        let end = loop {
            match runner.try_once().await {
                Err(error)
                    if retries_left > 0
                        && matches!(error.kind(), ErrorKind::VmLost | ErrorKind::VmFault) =>
                {
                    runner.notes.add(&format!("{error}; running the command again"));
                    retries_left -= 1;
                }
                outcome => break outcome?,
            }
        };
        let (code, note) = match end {
            End::Exited(code) => (code, None),
            End::Interrupted(signal) | End::Killed(signal @ 13) => (128 + signal, None),
            End::Killed(signal) => {
                (signal | 128, Some(format!("signal {signal} ended the command")))
            }
            End::OutOfMemory => (
                137,
                Some(match memory {
                    Some(memory) => format!(
                        "the command was killed for running out of memory; it asked for memory={memory}"
                    ),
                    None => {
                        "the command was killed as its VM ran out of memory; ask for memory".into()
                    }
                }),
            ),
            End::TimedOut => {
                (124, Some("the command was stopped, as its --timeout had passed".into()))
            }
            _ => (exit::RUN_FAILED, None),
        };
        note.iter().for_each(|note| runner.notes.add(note));
        Ok(code)
    }
}

impl Runner {
    async fn try_once(&mut self) -> Result<End, fleetfit_run::Error> {
        let job_id = self.request.job_id.clone();
        let job = tokio::select! {
            job = self.client.job_from_current(self.request.clone()).into_future() => job?,
            Some(signal) = self.signals.recv() => return Ok(End::Interrupted(signal)),
            never = super::place::narrate(self.daemon.clone(), job_id.clone()) => match never {},
            never = show_boot(self.daemon.clone(), job_id, &self.notes) => match never {},
        };
        let outcome =
            self.run.on(&self.client, &job, &mut self.signals, &|note| self.notes.add(note)).await;
        match &outcome {
            Err(error) if error.kind() == ErrorKind::Unconfirmed => std::mem::forget(job),
            Err(error) if error.kind() == ErrorKind::VmFault => {
                self.release(job, &error.to_string()).await
            }
            _ => self.release(job, "").await,
        }
        outcome
    }

    async fn release(&self, job: Job, fault: &str) {
        if !timeout(RELEASE_PATIENCE, job.release_blaming_vm(fault))
            .await
            .is_ok_and(|answer| answer.is_ok())
        {
            self.notes.add("the daemon did not answer the job's release, so its lease will end it");
            // Dropping the last of the client would wait as long again.
            std::mem::forget(self.client.clone());
        }
    }
}

async fn show_boot(
    mut daemon: crate::client::Client,
    job_id: String,
    notes: &Notes,
) -> std::convert::Infallible {
    let began = Instant::now();
    let mut turns = interval_at(began + Duration::from_secs(1), Duration::from_secs(15));
    loop {
        turns.tick().await;
        let reply = daemon
            .placement
            .get_job(message!(current::GetJobRequest { job_id: job_id.clone() }))
            .await;
        if let Some(job) =
            reply.ok().and_then(|reply| reply.into_inner().job).filter(|job| !job.vm_id.is_empty())
        {
            let (vm, seconds) = (&job.vm_id, began.elapsed().as_secs());
            notes.add(&format!("job {job_id:?} waits for {vm} to boot ({seconds}s so far)"));
        }
    }
}

fn variable(text: OsString) -> Result<(String, OsString), String> {
    let mut parts = text.as_bytes().splitn(2, |byte| *byte == b'=');
    let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
    let value = parts
        .next()
        .map(|value| OsString::from_vec(value.into()))
        .or_else(|| std::env::var_os(&text));
    Ok((name, value.ok_or("that variable is not set here; write NAME=VALUE")?))
}
