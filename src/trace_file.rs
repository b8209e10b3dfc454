//! The trace argument that `advise`, `replay` and `simulate` share.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use fleetfit_core::Resources;
use fleetfit_sim::trace::{self, Dialect, ReadOptions, Trace};

use crate::exit::Failure;
use crate::output::{create, notice, progress, shell_word};

#[derive(clap::Args)]
pub(crate) struct TraceFile {
    /// The trace, which is a job history: CSV, JSON, xlsx or SWF, or an export of Slurm, Nextflow, Kubernetes, AWS
    /// Batch, GitHub Actions, GitLab or Buildkite. It may be gzipped, and - reads standard input
    trace: PathBuf,
    #[command(flatten)]
    dialect: Dialect,
}

impl TraceFile {
    pub(crate) fn path(&self) -> &Path {
        &self.trace
    }

    pub(crate) fn name(&self) -> String {
        if self.trace.as_os_str() == "-" {
            "standard input".into()
        } else {
            self.trace.display().to_string()
        }
    }

    /// Reads the trace, and prints what was left out or assumed. `capacities` has the usable capacity of each VM type.
    pub(crate) fn read(&self, capacities: &[Resources]) -> Result<Trace, Failure> {
        let failure =
            |cause: &dyn std::fmt::Display| Failure::invalid(format!("{}: {cause}", self.name()));
        let options =
            ReadOptions { capacities: capacities.to_vec(), dialect: self.dialect.clone() };
        let trace = if self.trace.as_os_str() == "-" {
            trace::read(std::io::stdin().lock(), &options)
        } else {
            let file = File::open(&self.trace).map_err(|cause| failure(&cause))?;
            let bytes = file.metadata().map_or(0, |metadata| metadata.len());
            trace::read(progress("reading", bytes).wrap_read(file), &options)
        };
        let trace = trace.map_err(|cause| failure(&cause))?;
        trace.notices.lines().iter().for_each(notice);
        if trace.jobs.is_empty() {
            return Err(failure(&"it has no job that could run"));
        }
        Ok(trace)
    }
}

/// Creates the output file at `path`, if one is given. It refuses to overwrite any of the `inputs`.
pub(crate) fn create_beside(
    path: Option<&Path>,
    inputs: &[Option<&Path>],
) -> anyhow::Result<Option<Box<dyn Write>>> {
    let Some(path) = path else { return Ok(None) };
    let is_input = |own: std::path::PathBuf| {
        inputs.iter().flatten().any(|input| input.canonicalize().is_ok_and(|input| input == own))
    };
    if path.canonicalize().is_ok_and(is_input) {
        let name = shell_word(path);
        return Err(Failure::invalid(format!("{name} is being read; write to another file")).into());
    }
    create(Some(path)).map(Some)
}
