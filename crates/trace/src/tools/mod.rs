//! Readers for the exports of real tools, with one file for each. A reader chooses columns and normalises cells, and
//! `jobs` does the rest.

mod aws_batch;
mod buildkite;
mod export;
mod github;
mod gitlab;
mod kubernetes;
mod nextflow;
mod slurm;
mod slurm_json;

use crate::columns::Columns;
use crate::columns::headers::fold;
use crate::input::cells::Layout;
use crate::input::json_object::Outline;
use crate::input::record::Record;
use crate::jobs::Rows;
use crate::{Format, TraceError};
pub(crate) use export::Export;
use export::JsonTool;

const JSON_TOOLS: [&JsonTool; 6] = [
    &kubernetes::TOOL,
    &aws_batch::TOOL,
    &github::TOOL,
    &gitlab::TOOL,
    &buildkite::TOOL,
    &slurm_json::TOOL,
];

/// The reader of a tool that exports a table. In all such exports, the suffix G means 2³⁰.
pub(crate) trait TableTool {
    fn name(&self) -> &'static str;

    /// A sentence on how to export the columns that are needed.
    fn advice(&self) -> &'static str;

    /// The layout of the export's rows, given the layout of its header.
    fn layout(&self, header: Layout) -> Layout {
        header
    }

    fn push(&mut self, record: &mut Record, rows: &mut Rows) -> Result<(), TraceError>;
}

pub(crate) fn of_table(
    format: Option<Format>,
    columns: &mut Columns,
) -> Option<Box<dyn TableTool>> {
    let is = |own, recognises: fn(&[String]) -> bool| match format {
        None | Some(Format::Xlsx) => recognises(&columns.headers),
        given => given == Some(own),
    };
    if is(Format::Slurm, slurm::recognises) {
        Some(Box::new(slurm::Sacct::new(columns)))
    } else if is(Format::Nextflow, nextflow::recognises) {
        Some(Box::new(nextflow::Nextflow::new(columns)))
    } else {
        None
    }
}

/// The tool that `format` names or, with no `format`, the tool that recognises this job.
pub(crate) fn of_json(format: Option<Format>, job: &Outline) -> Option<&'static JsonTool> {
    JSON_TOOLS
        .into_iter()
        .find(|tool| format.map_or_else(|| (tool.recognises)(job), |given| given == tool.format))
}

fn has_any(headers: &[String], names: &[&str]) -> bool {
    // Keep the % that `fold` drops, because it distinguishes a measurement from a request.
    let key = |name: &str| (fold(name), name.contains('%'));
    let names: Vec<_> = names.iter().map(|name| key(name)).collect();
    headers.iter().any(|header| names.contains(&key(header)))
}
