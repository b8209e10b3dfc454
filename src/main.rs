//! The `fleetfit` command: the daemon, its clients, and the offline tools.

mod client;
mod commands;
mod demo;
mod exit;
mod output;
mod settings;
mod trace_file;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Packs arriving jobs onto rented VMs so that the bill stays small.
#[derive(Parser)]
#[command(version = env!("FLEETFIT_BUILD"), after_long_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

#[tokio::main]
async fn main() -> ExitCode {
    exit::report(Cli::parse().command.run().await)
}
