//! What the executor and the agent's `session.py` say to each other.
//!
//! A message is two lengths of four big-endian bytes, then that much JSON, and then that many raw bytes. A
//! request has a `verb` and an `id`. Its answer has the same id, and an `error` if it failed. A request with the
//! id 0 gets no answer. The agent obeys requests in order, and may answer in any.

use serde::{Deserialize, Serialize};

use crate::Wiring;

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
    PutInput {
        name: &'a str,
        offset: u64,
        size: u64,
    },
    /// Remove every other archive.
    KeepInputs {
        names: Vec<&'a str>,
    },
    /// Start an attempt, unless it has a folder already.
    Start(Box<Start<'a>>),
    /// `how` is `stop`, for all of its processes, or `drain`, for the main one.
    Signal {
        name: &'a str,
        how: &'a str,
        signal: u8,
    },
    /// Answered with a [`Status`], once the attempt has ended or after `wait` seconds. With `until_ready`, a
    /// warm attempt's becoming ready ends the wait too.
    Look {
        name: &'a str,
        wait: f64,
        until_ready: bool,
    },
    /// Comes with a warm attempt's payload, which is put in its file unless that was done before.
    HandOver {
        name: &'a str,
    },
    /// Answered with [`Handed`].
    ListHanded,
    /// Answered with up to `size` bytes.
    ReadLog {
        name: &'a str,
        stream: &'a str,
        offset: u64,
        size: u64,
    },
    /// Begin to pack an attempt's outputs, and leave out the first `skip` bytes of the archive.
    Pack {
        name: &'a str,
        paths: &'a [String],
        has_container: bool,
        skip: u64,
    },
    /// Answered with [`Packed`], and the next `size` bytes or else the last.
    ReadOutputs {
        name: &'a str,
        size: usize,
    },
    /// Comes with the next bytes of one of a workspace's inputs.
    Stage {
        #[serde(flatten)]
        file: &'a Staged<'a>,
        offset: u64,
    },
    /// Answered with the [`Size`] of what the VM has of an input.
    StagedSize(&'a Staged<'a>),
    /// Forget which inputs an earlier session has placed, since their sources may have changed. The bytes of large ones stay.
    StageAnew {
        name: &'a str,
    },
    StageDirectory {
        name: &'a str,
        path: &'a str,
    },
    /// GET what the VM lacks of an input, if the object still has this ETag.
    Download {
        #[serde(flatten)]
        file: &'a Staged<'a>,
        url: String,
        etag: &'a str,
    },
    /// Answered with up to `size` bytes of a file in an attempt's folder.
    ReadFile {
        name: &'a str,
        file: &'a str,
        offset: u64,
        size: u64,
    },
    /// PUT that part of such a file. Answered with the ETag, as a [`Text`].
    Upload {
        name: &'a str,
        file: &'a str,
        offset: u64,
        size: u64,
        url: String,
    },
    /// Keep a text in an attempt's folder for a later session. Answered with the [`Text`] that was there.
    Note {
        name: &'a str,
        key: usize,
        text: Option<&'a str>,
    },
    /// Kill an attempt if it still runs, and remove its folder.
    Remove {
        name: &'a str,
    },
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
    /// The most CPU that it may use, and what it is sure of when its VM is busy.
    pub(super) cpu_millis: Option<u64>,
    pub(super) granted_cpu_millis: Option<u64>,
    pub(super) memory: Option<u64>,
    /// In seconds.
    pub(super) timeout: Option<f64>,
    pub(super) max_log: u64,
    pub(super) warm: Option<Readiness>,
    /// For each step, the image that the agent must have first. `None` leaves that to the script.
    pub(super) pulls: Vec<Option<Pull>>,
    pub(super) workspace: Option<Layout<'a>>,
}

#[derive(Serialize)]
pub(super) struct Pull {
    /// As the task has it, and with its registry.
    pub(super) image: String,
    pub(super) full_name: String,
    /// The registry's host, a user and a password.
    pub(super) login: Option<[String; 3]>,
}

/// The paths of a workspace.
#[derive(Serialize)]
pub(super) struct Layout<'a> {
    /// The name under which its inputs have been staged.
    pub(super) staged: String,
    pub(super) volumes: &'a [String],
    pub(super) inputs: Vec<&'a str>,
    pub(super) outputs: Vec<Wanted<'a>>,
    pub(super) steps: &'a [Wiring],
}

#[derive(Serialize)]
pub(super) struct Wanted<'a> {
    pub(super) path: &'a str,
    pub(super) is_directory: bool,
    pub(super) is_pattern: bool,
}

/// One input file of a workspace, on its way to the VM.
#[derive(Serialize)]
pub(super) struct Staged<'a> {
    /// Of the folder in which the attempt's inputs gather. It is listed and removed as an archive is.
    pub(super) name: &'a str,
    /// In the container.
    pub(super) path: &'a str,
    /// Stands for the path and the version of the file, so that two versions are never joined.
    pub(super) key: u64,
    pub(super) size: u64,
    pub(super) is_executable: bool,
}

#[derive(Deserialize)]
pub(super) struct Size {
    pub(super) size: u64,
}

#[derive(Deserialize)]
pub(super) struct Text {
    pub(super) text: String,
}

/// What the agent writes to the file [`LISTING`] after a workspace's last step.
#[derive(Deserialize)]
pub(super) struct Listing {
    pub(super) found: Vec<Found>,
    /// The paths of the inputs that are directories.
    pub(super) directories: Vec<String>,
    /// In words: the outputs that are not there, and those that are there and cannot be delivered.
    pub(super) missing: Vec<String>,
    pub(super) problems: Vec<String>,
}

pub(super) const LISTING: &str = "listing";

/// A file or a directory that is, or is within, one of the outputs.
#[derive(Deserialize)]
pub(super) struct Found {
    /// Which of them, counted from zero.
    pub(super) output: usize,
    /// In the container.
    pub(super) path: String,
    /// In the attempt's folder. `None` for a directory.
    pub(super) file: Option<String>,
    pub(super) size: u64,
    pub(super) is_executable: bool,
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
    /// For each step of a workspace that has run: its exit code, when it began and ended in seconds after the
    /// first one began, and the sizes of the two logs at its end.
    pub(super) steps: Vec<(u8, f64, f64, [u64; 2])>,
}

#[derive(Deserialize)]
pub(super) struct Packed {
    /// `None` until the last bytes. Then it says what could not be packed, and is empty if all was.
    pub(super) problems: Option<String>,
}
