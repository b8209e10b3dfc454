//! A task with a *workspace* has files at absolute paths in its containers, which come from URLs and go to URLs.
//!
//! Its steps all have images. It has no archive of inputs and nothing to fetch, so only its log and a receipt are kept in the
//! store. These types are stored, as those of `task.rs` are. The layer above checks the paths.

use fleetfit_core::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Workspace {
    /// Directories that start empty, and that all steps share.
    pub volumes: Vec<String>,
    pub inputs: Vec<Input>,
    pub outputs: Vec<Output>,
    /// One for each of the request's steps.
    pub steps: Vec<Wiring>,
    /// An output that the steps did not make is only noted, and does not fail the task.
    pub optional_outputs: bool,
    /// Whatever the layer above wants to keep with the task.
    pub document: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    pub path: String,
    /// Of a file or a directory. `None` if `content` is all that the file has.
    pub url: Option<String>,
    pub content: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Output {
    pub path: String,
    pub url: String,
    /// It is made as a directory before the first step. Whatever this says, it is delivered as what it turns out to be.
    pub is_directory: bool,
    /// With this, `path` has wildcards. Each match loses this prefix, and the rest is its path within `url`.
    pub prefix: Option<String>,
}

/// What a step has besides its command. Each path is one in its container.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wiring {
    pub workdir: Option<String>,
    pub stdin: Option<String>,
    pub stdout: Option<String>,
    pub stderr: Option<String>,
    /// Whatever it exits with, the task goes on as if that were 0.
    pub ignores_errors: bool,
}

/// A step that has run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepEnd {
    pub exit_code: u8,
    pub started: Timestamp,
    pub ended: Timestamp,
    /// Where its part of the attempt's standard output and error ends.
    pub log_ends: [u64; 2],
}

/// What an attempt has delivered. It can be long, so it is kept in the store and not in the journal.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    pub files: Vec<Delivered>,
    /// The paths of the inputs and outputs that turned out to be directories.
    pub directories: Vec<String>,
    /// Some outputs were made, and have not arrived.
    pub is_partial: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delivered {
    pub path: String,
    pub url: String,
    pub size: u64,
}

impl Workspace {
    /// About how much room it takes.
    pub(crate) fn text_bytes(&self) -> usize {
        let inputs =
            self.inputs.iter().flat_map(|it| [&it.path, &it.content].into_iter().chain(&it.url));
        let outputs = self.outputs.iter().flat_map(|it| [&it.path, &it.url]);
        inputs.chain(outputs).chain([&self.document]).map(String::len).sum()
    }
}
