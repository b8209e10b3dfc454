//! The `fleetfit` command: the daemon, its clients, and the offline tools.

mod client;
mod cloud;
mod commands;
mod demo;
mod exit;
mod help;
mod local_folder;
mod output;
mod settings;
mod stdin;
mod trace_file;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Packs arriving jobs onto rented VMs so that the bill stays small.
#[derive(Parser)]
#[command(version = env!("FLEETFIT_BUILD"), after_long_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let matches = match help::with_groups(Cli::command()).try_get_matches() {
        Ok(matches) => matches,
        Err(error)
            if error.use_stderr()
                && std::env::args_os()
                    .nth(1)
                    .is_some_and(|word| word == "run" || word == "wait") =>
        {
            _ = error.print();
            return exit::RUN_FAILED.into();
        }
        Err(error) => error.exit(),
    };
    let command = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    // Leave one core for the store's threads. More than a few workers do not help, since all decisions go through a
    // single engine.
    let threads =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, 8));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    exit::report(runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(command.run())))
}
