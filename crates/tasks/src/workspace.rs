//! A task with a *workspace* has files at absolute paths in its containers, which come from URLs and go to URLs.
//!
//! Every step of such a task has an image. The task has no archive of inputs and nothing to fetch, so the store keeps
//! only its log and a receipt. The layer above checks the paths. These types are a stored format, under the rules in
//! `task.rs`.

use fleetfit_core::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Workspace {
    /// Directories that start empty, and that all steps share.
    pub volumes: Vec<String>,
    pub inputs: Vec<Input>,
    pub outputs: Vec<Output>,
    /// The wiring of each of the request's steps, in the same order.
    pub steps: Vec<Wiring>,
    /// If true, an output that the steps did not make is only noted, and does not fail the task.
    pub optional_outputs: bool,
    /// Whatever the layer above wants to keep with the task.
    pub document: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    pub path: String,
    /// The URL of a file or a directory. `None` if the input is a file that holds just `content`.
    pub url: Option<String>,
    pub content: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Output {
    pub path: String,
    pub url: String,
    /// Whether to create `path` as a directory before the first step. Either way, the output is delivered as a file or
    /// a directory according to what is found there.
    pub is_directory: bool,
    /// `Some` if `path` has wildcards. This prefix is removed from each match, and the rest is the match's path within
    /// `url`.
    pub prefix: Option<String>,
}

/// A step's working directory, redirections and handling of errors. Each path is inside the step's container.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wiring {
    pub workdir: Option<String>,
    pub stdin: Option<String>,
    pub stdout: Option<String>,
    pub stderr: Option<String>,
    /// If true, the task goes on as if the step had exited with 0, whatever its exit code.
    pub ignores_errors: bool,
}

/// A step that has run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepEnd {
    pub exit_code: u8,
    pub started: Timestamp,
    pub ended: Timestamp,
    /// The offsets in the attempt's standard output and standard error at which this step's output ends.
    pub log_ends: [u64; 2],
}

/// The list of outputs that an attempt has delivered. It can be long, so it is kept in the store and not in the
/// journal.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    pub files: Vec<Delivered>,
    /// The paths of the inputs and outputs that turned out to be directories.
    pub directories: Vec<String>,
    /// Whether some outputs were made but could not be delivered.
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
    /// About how many bytes the workspace's paths, URLs, contents and document take.
    pub(crate) fn text_bytes(&self) -> usize {
        let inputs =
            self.inputs.iter().flat_map(|it| [&it.path, &it.content].into_iter().chain(&it.url));
        let outputs = self.outputs.iter().flat_map(|it| [&it.path, &it.url]);
        inputs.chain(outputs).chain([&self.document]).map(String::len).sum()
    }
}
