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
    /// Validate the settings and each provider's access, and launch nothing
    Check(check::Args),
    /// Find out whether a pool would work in its cloud, with no daemon, and try one VM if asked
    Doctor(doctor::Args),
    /// Run a command on a VM, as a job
    Run(run::Args),
    /// Open a shell on a job's VM
    Ssh(ssh::Args),
    /// Hand the daemon a command to see through, or an array of them
    Submit(tasks::submit::Args),
    /// List tasks, or show one with its attempts
    Tasks(tasks::list::Args),
    /// Print what a task has written
    Logs(tasks::logs::Args),
    /// Wait for tasks to end
    Wait(tasks::wait::Args),
    /// Bring a task's outputs here
    Fetch(tasks::fetch::Args),
    /// Stop tasks, and start no more of them
    Cancel(tasks::change::Named),
    /// Run a task again, or an array's failed ones
    Rerun(tasks::change::Rerun),
    /// Remove tasks that have ended, with their logs and files
    Forget(tasks::change::Named),
    /// Take a game server that is ready, and print its address and ports
    Claim(claim::Args),
    /// Show the game servers that are ready or claimed, and how claims have fared
    Servers(servers::Args),
    /// Assign a job to a VM
    Place(place::Args),
    /// End a job, and free its room
    Release(release::Args),
    /// Start a new term of the leases of jobs or sessions
    Renew(renew::Args),
    /// Confirm or decline the move that a job is asked to make
    Move(answer_move::Args),
    /// Show each pool's jobs, VMs, cost and trouble
    Status(status::Args),
    /// Show who spent what, by team, pool, VM type or label
    Costs(costs::Args),
    /// List live jobs
    Jobs(jobs::Args),
    /// List VMs that have not stopped
    Vms(vms::Args),
    /// Print events as they are committed
    Watch(watch::Args),
    /// Stop placing jobs on a VM, and close it when its last one ends
    Drain(drain::Args),
    /// Close a VM now
    Close(close::Args),
    /// Refuse new jobs in a pool, and stop all its VMs
    Shutdown(shutdown::Args),
    /// Let a pool that was shut down take jobs again
    Resume(resume::Args),
    /// Write the fleet's state to a file
    Backup(backup::Args),
    /// Fill a store from a backup, while no daemon is using it
    Restore(restore::Args),
    /// Lift the hold that a restore puts on VMs and tasks
    Lift(lift::Args),
    /// Check a stopped daemon's store, or a backup
    Verify(verify::Args),
    /// Drive a running daemon through a trace, and report the VM time
    Replay(replay::Args),
    /// Work out what each policy would cost on a trace
    Simulate(simulate::Args),
    /// Find the cheapest settings for a trace, within a limit on waiting
    Advise(advise::Args),
    /// Write a made-up workload as a trace
    Generate(generate::Args),
    /// Write a running daemon's jobs as a trace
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

/// Starts listening for SIGINT and SIGTERM at once, and resolves at the first.
fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    let mut signals = listen_for([SignalKind::interrupt(), SignalKind::terminate()])?;
    Ok(async move { _ = signals.recv().await })
}

/// The numbers of the signals that ask a command to end, from now on.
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

/// False under `nohup`, which has SIGHUP ignored, and on systems that cannot tell.
fn heeds_hangups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).is_some_and(|it| it & 1 == 0)
}
