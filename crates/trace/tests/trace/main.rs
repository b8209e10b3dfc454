//! The trace reader and writer, through their public interface.

mod columns;
mod damage;
mod exports;
mod files;
mod json;
mod limits;
mod notices;
mod refusals;
mod round_trip;
mod samples;
mod used;
mod values;
mod workbook;

use std::io::Write;

use clap::Parser;
use fleetfit_trace::{Dialect, ReadOptions, Trace, TraceError, read};

/// A test that needs more than this fails.
#[global_allocator]
static ALLOCATOR: cap::Cap<std::alloc::System> = cap::Cap::new(std::alloc::System, 512 << 20);

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    dialect: Dialect,
}

/// Reads for a pool of two VM types. Flags are separated by `|`.
fn load(file: impl AsRef<[u8]>, flags: &str) -> Result<Trace, TraceError> {
    load_for(&["cpu=2000,memory=16Gi", "cpu=8,memory=64Gi"], file, flags)
}

fn load_for(capacities: &[&str], file: impl AsRef<[u8]>, flags: &str) -> Result<Trace, TraceError> {
    let flags = flags.split('|').filter(|flag| !flag.is_empty());
    let dialect = Command::parse_from(["test"].into_iter().chain(flags)).dialect;
    let capacities = capacities.iter().map(|vm| vm.parse().expect("a capacity")).collect();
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

/// Reads for VMs with GPUs, and gives each job as `id start..end demand`, in seconds from the first start.
#[track_caller]
fn brief(file: impl AsRef<[u8]>, flags: &str) -> (Vec<String>, String) {
    let trace = load_for(&["cpu=64,memory=256Gi,gpu=8"], file, flags)
        .unwrap_or_else(|error| panic!("{error}"));
    let describe = |(index, job): (usize, &fleetfit_trace::TraceJob)| {
        let [start, end] =
            [job.arrival, job.departure].map(|at| (at - trace.extent().0).as_secs_f64());
        format!(
            "{} {start}..{end} {}",
            trace.id(index).unwrap_or("_"),
            trace.demands[job.demand as usize]
        )
    };
    (trace.jobs.iter().enumerate().map(describe).collect(), trace.notices.lines().join("\n"))
}

/// The jobs are these, and the notices say each of those.
#[track_caller]
fn reads(file: impl AsRef<[u8]>, flags: &str, jobs: &[&str], said: &[&str]) {
    let (found, notices) = brief(file, flags);
    assert_eq!(found, jobs, "{notices}");
    said.iter().for_each(|part| assert!(notices.contains(part), "{notices}\ndoes not say\n{part}"));
}

#[track_caller]
fn refuses(file: impl AsRef<[u8]>, flags: &str, expected: &str) {
    let error = load(file, flags).expect_err(expected).to_string();
    assert!(error.contains(expected) && error.len() < 600, "{error}\ndoes not say\n{expected}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("writing to memory")
}
