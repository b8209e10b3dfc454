//! What the executor and the agent's `session.py` say to each other.
//!
//! A message is two lengths of four big-endian bytes, then that much JSON, and then that many raw bytes. A
//! request has a `verb` and an `id`. Its answer has the same id, and an `error` if it failed. A request with the
//! id 0 gets no answer. The agent obeys requests in order, and may answer in any.

use serde::{Deserialize, Serialize};

/// Every attempt's folder, unit and container has this before the attempt's name.
pub(super) const PREFIX: &str = "fleetfit-task-";

#[derive(Serialize)]
#[serde(tag = "verb", rename_all = "snake_case")]
pub(super) enum Request<'a> {
    /// Answered with a [`Hello`].
    Hello,
    /// A sign of life.
    Ping,
    /// Comes with the next bytes of an archive, which has `size` bytes in all.
    PutInput { name: &'a str, offset: u64, size: u64 },
    /// Remove every other archive.
    KeepInputs { names: Vec<&'a str> },
    /// Start an attempt, unless it has a folder already.
    Start(Start<'a>),
    /// `how` is `stop`, for all of its processes, or `drain`, for the main one.
    Signal { name: &'a str, how: &'a str, signal: u8 },
    /// Answered with a [`Status`], once the attempt has ended or after `wait` seconds. With `until_ready`, a
    /// warm attempt's becoming ready ends the wait too.
    Look { name: &'a str, wait: f64, until_ready: bool },
    /// Comes with a warm attempt's payload, which is put in its file unless that was done before.
    HandOver { name: &'a str },
    /// Answered with [`Handed`].
    ListHanded,
    /// Answered with up to `size` bytes.
    ReadLog { name: &'a str, stream: &'a str, offset: u64, size: u64 },
    /// Begin to pack an attempt's outputs, and leave out the first `skip` bytes of the archive.
    Pack { name: &'a str, paths: &'a [String], has_container: bool, skip: u64 },
    /// Answered with [`Packed`], and the next `size` bytes or else the last.
    ReadOutputs { name: &'a str, size: usize },
    /// Kill an attempt if it still runs, and remove its folder.
    Remove { name: &'a str },
}

#[derive(Serialize)]
pub(super) struct Start<'a> {
    pub(super) name: &'a str,
    /// One for each step.
    pub(super) scripts: Vec<String>,
    /// These reach each script through a pipe.
    pub(super) secrets: String,
    pub(super) inputs: Vec<Input>,
    pub(super) fetch: &'a [String],
    pub(super) has_container: bool,
    pub(super) cpu_millis: Option<u64>,
    pub(super) memory: Option<u64>,
    /// In seconds.
    pub(super) timeout: Option<f64>,
    pub(super) max_log: u64,
    pub(super) warm: Option<Readiness>,
}

/// What a warm attempt must do in order to be ready.
#[derive(Serialize)]
pub(super) struct Readiness {
    /// It must make a file, and its ports are not looked at.
    pub(super) waits_for_file: bool,
    /// The protocol and the number of each port that it must bind.
    pub(super) ports: Vec<(String, u16)>,
}

#[derive(Serialize)]
pub(super) struct Input {
    pub(super) name: String,
    /// It replaces the paths to fetch.
    pub(super) is_checkpoint: bool,
}

/// What every answer has.
#[derive(Deserialize)]
pub(super) struct Envelope {
    pub(super) id: u64,
    pub(super) error: Option<String>,
    /// With an error: the disk is full, and another VM might do.
    #[serde(default)]
    pub(super) disk_full: bool,
}

#[derive(Deserialize)]
pub(super) struct Hello {
    /// It is new whenever the VM restarts.
    pub(super) boot: String,
    /// The attempts that have folders.
    pub(super) attempts: Vec<String>,
    /// The archives that are whole.
    pub(super) inputs: Vec<String>,
}

#[derive(Deserialize)]
pub(super) struct Handed {
    /// The warm attempts that have their payloads, and still run.
    pub(super) attempts: Vec<String>,
}

/// Times are in seconds before now, since the VM has a clock of its own.
#[derive(Deserialize)]
pub(super) struct Status {
    /// `None` while it runs.
    pub(super) result: Option<Outcome>,
    pub(super) started_ago: Option<f64>,
    pub(super) ended_ago: Option<f64>,
    pub(super) log_sizes: [u64; 2],
    /// These two are for a warm attempt.
    #[serde(default)]
    pub(super) is_ready: bool,
    #[serde(default)]
    pub(super) is_handed: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Outcome {
    /// A word and its detail, such as `exited 3`.
    pub(super) outcome: String,
    pub(super) step: u32,
    pub(super) stopped: bool,
    pub(super) told_of_drain: bool,
    pub(super) disk_full: bool,
    pub(super) log_cut: bool,
    pub(super) peak_memory: Option<u64>,
    pub(super) cpu_micros: Option<u64>,
}

#[derive(Deserialize)]
pub(super) struct Packed {
    /// `None` until the last bytes. Then it says what could not be packed, and is empty if all was.
    pub(super) problems: Option<String>,
}
