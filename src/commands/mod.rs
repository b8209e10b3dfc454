//! One file for each command.

mod advise;
mod answer_move;
mod backup;
mod bench;
mod check;
mod claim;
mod close;
mod completions;
mod costs;
mod doctor;
mod drain;
mod generate;
mod init;
mod jobs;
mod lift;
mod place;
mod record;
mod release;
mod renew;
mod replay;
mod restore;
mod resume;
mod run;
mod serve;
mod servers;
mod shutdown;
mod simulate;
mod ssh;
mod status;
mod tasks;
mod types;
mod verify;
mod vms;
mod watch;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write a settings file for a cloud or for this machine, and check it
    Init(init::Args),
    /// List a cloud's VM types, with their sizes and prices
    Types(types::Args),
    /// Run the daemon
    Serve(serve::Args),
    /// Check the settings and the access to each provider, without launching anything
    Check(check::Args),
    /// Check that a pool would work in its cloud, and optionally try one VM
    Doctor(doctor::Args),
    /// Run a command on a VM, stream its output, and exit with its exit code
    Run(run::Args),
    /// Open a shell on a job's VM
    Ssh(ssh::Args),
    /// Submit a task: a command that the daemon runs for you in the background
    Submit(tasks::submit::Args),
    /// List tasks, or show one with its attempts
    Tasks(tasks::list::Args),
    /// Print a task's standard output and standard error
    Logs(tasks::logs::Args),
    /// Wait for tasks to end
    Wait(tasks::wait::Args),
    /// Download the output files of a task
    Fetch(tasks::fetch::Args),
    /// Cancel queued or running tasks
    #[command(after_help = "\
A running command gets SIGTERM, and SIGKILL ten seconds later. Its log and outputs are kept.")]
    Cancel(tasks::change::Named),
    /// Run a task again, or the failed and cancelled tasks of an array
    Rerun(tasks::change::Rerun),
    /// Remove tasks that have ended, with their logs and files
    Forget(tasks::change::Named),
    /// Claim a ready game server, and print its address and ports
    Claim(claim::Args),
    /// Show the ready and claimed game servers, and statistics of claims
    Servers(servers::Args),
    /// Reserve room on a VM for a job that you start yourself
    Place(place::Args),
    /// End a job, and free its room on the VM
    Release(release::Args),
    /// Renew the leases of jobs or game sessions
    Renew(renew::Args),
    /// Confirm or decline the daemon's request to move a job to another VM
    Move(answer_move::Args),
    /// Show each pool's jobs, VMs, cost and problems
    Status(status::Args),
    /// Show who spent what, by team, pool, VM type or label
    Costs(costs::Args),
    /// List the jobs that are waiting or running
    Jobs(jobs::Args),
    /// List VMs that have not stopped
    Vms(vms::Args),
    /// Print the events of jobs and VMs as they happen
    Watch(watch::Args),
    /// Stop placing jobs on a VM, and close it when its last job ends
    Drain(drain::Args),
    /// Close a VM at once, so that the provider stops it
    Close(close::Args),
    /// Refuse new jobs in a pool, and stop all its VMs
    Shutdown(shutdown::Args),
    /// Let a pool that was shut down take jobs again
    Resume(resume::Args),
    /// Write the fleet's state to a file
    Backup(backup::Args),
    /// Restore the fleet's state from a backup, while the daemon is stopped
    Restore(restore::Args),
    /// Lift the hold that a restore puts on VMs and tasks
    Lift(lift::Args),
    /// Check a backup, or a stopped daemon's store, for damage
    Verify(verify::Args),
    /// Send a job history through a running daemon, and report the VM time
    Replay(replay::Args),
    /// Work out what a job history would cost under each placement policy
    Simulate(simulate::Args),
    /// Find the cheapest settings for a job history, within a limit on waiting
    Advise(advise::Args),
    /// Generate a made-up job history (a trace)
    Generate(generate::Args),
    /// Write a running daemon's job history as a trace
    Record(record::Args),
    /// Put load on a daemon, and report its throughput and latency
    Bench(bench::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Init(args) => args.run().await,
            Self::Types(args) => args.run().await,
            Self::Serve(args) => args.run().await,
            Self::Check(args) => args.run().await,
            Self::Doctor(args) => args.run().await,
            Self::Run(args) => args.run().await,
            Self::Ssh(args) => args.run().await,
            Self::Submit(args) => args.run().await,
            Self::Tasks(args) => args.run().await,
            Self::Logs(args) => args.run().await,
            Self::Wait(args) => args.run().await,
            Self::Fetch(args) => args.run().await,
            Self::Cancel(args) => args.cancel().await,
            Self::Rerun(args) => args.run().await,
            Self::Forget(args) => args.forget().await,
            Self::Claim(args) => args.run().await,
            Self::Servers(args) => args.run().await,
            Self::Place(args) => args.run().await,
            Self::Release(args) => args.run().await,
            Self::Renew(args) => args.run().await,
            Self::Move(args) => args.run().await,
            Self::Status(args) => args.run().await,
            Self::Costs(args) => args.run().await,
            Self::Jobs(args) => args.run().await,
            Self::Vms(args) => args.run().await,
            Self::Watch(args) => args.run().await,
            Self::Drain(args) => args.run().await,
            Self::Close(args) => args.run().await,
            Self::Shutdown(args) => args.run().await,
            Self::Resume(args) => args.run().await,
            Self::Replay(args) => args.run().await,
            Self::Simulate(args) => args.run(),
            Self::Advise(args) => args.run(),
            Self::Generate(args) => args.run(),
            Self::Bench(args) => args.run().await,
            Self::Backup(args) => args.run().await,
            Self::Restore(args) => args.run().await,
            Self::Lift(args) => args.run().await,
            Self::Verify(args) => args.run().await,
            Self::Completions(args) => args.run(),
            Self::Record(args) => args.run().await,
        }
    }
}

/// Starts listening for SIGINT and SIGTERM at once. The future resolves when the first of them arrives.
fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    let mut signals = listen_for([SignalKind::interrupt(), SignalKind::terminate()])?;
    Ok(async move { _ = signals.recv().await })
}

/// Starts listening for SIGINT, SIGTERM and (unless it is ignored) SIGHUP. The channel yields each signal's number.
fn signals() -> std::io::Result<UnboundedReceiver<u8>> {
    let hangup = heeds_hangups().then(SignalKind::hangup);
    listen_for([SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup))
}

fn listen_for(
    kinds: impl IntoIterator<Item = SignalKind>,
) -> std::io::Result<UnboundedReceiver<u8>> {
    let (sender, signals) = unbounded_channel();
    for kind in kinds {
        let (mut arrivals, sender) = (signal(kind)?, sender.clone());
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() && sender.send(kind.as_raw_value() as u8).is_ok()
            {
            }
        });
    }
    Ok(signals)
}

/// Whether SIGHUP should end this process. False under `nohup`, which ignores SIGHUP, and on systems without `/proc`.
fn heeds_hangups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).is_some_and(|it| it & 1 == 0)
}
