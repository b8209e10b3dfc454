//! The trace reader and writer, through their public interface.

mod files;
mod notices;
mod refusals;
mod round_trip;
mod values;

use clap::Parser;
use fleetfit_trace::{Dialect, ReadOptions, Trace, TraceError, read};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    dialect: Dialect,
}

/// Reads for a pool of two VM types. Flags are separated by `|`.
fn load(file: impl AsRef<[u8]>, flags: &str) -> Result<Trace, TraceError> {
    let flags = flags.split('|').filter(|flag| !flag.is_empty());
    let dialect = Command::parse_from(["test"].into_iter().chain(flags)).dialect;
    let capacities = ["cpu=2000,memory=16Gi", "cpu=8,memory=64Gi"];
    let capacities = capacities.map(|vm| vm.parse().expect("a capacity")).into();
    read(file.as_ref(), &ReadOptions { capacities, dialect })
}

/// Each job as `id arrival..departure demand class hint`, with times in microseconds.
fn jobs(trace: &Trace) -> Vec<String> {
    let describe = |index| {
        let job: fleetfit_trace::TraceJob = trace.jobs[index];
        format!(
            "{} {}..{} {} {} {}",
            trace.id(index).unwrap_or("_"),
            job.arrival.micros(),
            job.departure.micros(),
            trace.demands[job.demand as usize],
            job.class().map_or("_", |class| &trace.classes[class as usize]),
            job.expected_duration().map_or("_".into(), |hint| hint.as_micros().to_string()),
        )
    };
    (0..trace.jobs.len()).map(describe).collect()
}

#[track_caller]
fn check(file: impl AsRef<[u8]>, flags: &str, expected: &[&str]) {
    let shown = String::from_utf8_lossy(file.as_ref());
    let found = load(&file, flags).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    assert_eq!(jobs(&found), expected, "{shown}");
}
