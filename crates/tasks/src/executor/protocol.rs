//! The messages between the executor and the agent's `session.py`.
//!
//! A message starts with two lengths, each of four big-endian bytes. The first is of the JSON that follows, and the
//! second is of the raw bytes that follow the JSON.
//!
//! A request has a `verb` and an `id`. Its answer has the same id, and an `error` if it failed. A request with the id 0
//! gets no answer. The agent obeys requests in order, but may answer them in any order.

use serde::{Deserialize, Serialize};

use crate::Wiring;

/// The prefix of the name of every attempt's folder, systemd unit and container.
pub(super) const PREFIX: &str = "fleetfit-task-";

#[derive(Serialize)]
#[serde(tag = "verb", rename_all = "snake_case")]
pub(super) enum Request<'a> {
    /// Ask what the VM has. Answered with a [`Hello`].
    Hello,
    /// Show the agent that the connection is alive.
    Ping,
    /// Write the message's raw bytes at `offset` in an archive of inputs, which has `size` bytes in all.
    PutInput {
        name: &'a str,
        offset: u64,
        size: u64,
    },
    /// Remove every archive of inputs that is not in `names`.
    KeepInputs {
        names: Vec<&'a str>,
    },
    /// Start an attempt, unless it has a folder already.
    Start(Box<Start<'a>>),
    /// Signal an attempt. `how` is `stop`, to signal all of its processes, or `drain`, to signal only the main one.
    Signal {
        name: &'a str,
        how: &'a str,
        signal: u8,
    },
    /// Ask for an attempt's [`Status`]. The answer comes once the attempt has ended, or after `wait` seconds. With
    /// `until_ready`, it also comes once a warm attempt is ready.
    Look {
        name: &'a str,
        wait: f64,
        until_ready: bool,
    },
    /// Write the message's raw bytes to a warm attempt's payload file, unless that was done before.
    HandOver {
        name: &'a str,
    },
    /// Ask which warm attempts have their payloads. Answered with [`Handed`].
    ListHanded,
    /// Read up to `size` bytes of one of an attempt's log streams.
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
    /// Read the next `size` bytes of the packed outputs, or fewer at the end. Answered with [`Packed`] and the bytes.
    ReadOutputs {
        name: &'a str,
        size: usize,
    },
    /// Write the message's raw bytes at `offset` in one of a workspace's input files.
    Stage {
        #[serde(flatten)]
        file: &'a Staged<'a>,
        offset: u64,
    },
    /// Ask how many bytes of an input file the VM already has. Answered with a [`Size`].
    StagedSize(&'a Staged<'a>),
    /// Forget which inputs an earlier session has placed, since their sources may have changed. The bytes of large
    /// files are kept.
    StageAnew {
        name: &'a str,
    },
    StageDirectory {
        name: &'a str,
        path: &'a str,
    },
    /// GET the rest of an input from a signed URL, provided that the object still has this ETag.
    Download {
        #[serde(flatten)]
        file: &'a Staged<'a>,
        url: String,
        etag: &'a str,
    },
    /// Read up to `size` bytes of a file in an attempt's folder.
    ReadFile {
        name: &'a str,
        file: &'a str,
        offset: u64,
        size: u64,
    },
    /// PUT a range of a file in an attempt's folder to a signed URL. Answered with the ETag, as a [`Text`].
    Upload {
        name: &'a str,
        file: &'a str,
        offset: u64,
        size: u64,
        url: String,
    },
    /// Keep a note in an attempt's folder, for a later session. Answered with the previous note, as a [`Text`].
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
    /// The script for each step.
    pub(super) scripts: Vec<String>,
    /// The secret variables, which reach each script through a pipe.
    pub(super) secrets: String,
    pub(super) inputs: Vec<Input>,
    pub(super) fetch: &'a [String],
    pub(super) has_container: bool,
    /// The most CPU that the attempt may use. `granted_cpu_millis` is what it is guaranteed when its VM is busy.
    pub(super) cpu_millis: Option<u64>,
    pub(super) granted_cpu_millis: Option<u64>,
    pub(super) memory: Option<u64>,
    /// The time limit for all the steps together, in seconds.
    pub(super) timeout: Option<f64>,
    pub(super) max_log: u64,
    pub(super) warm: Option<Readiness>,
    /// For each step, the image that the agent must pull first. `None` leaves any pull to the step's script.
    pub(super) pulls: Vec<Option<Pull>>,
    pub(super) workspace: Option<Layout<'a>>,
}

#[derive(Serialize)]
pub(super) struct Pull {
    /// The image's name as the task gave it. `full_name` has the registry's host too.
    pub(super) image: String,
    pub(super) full_name: String,
    /// The registry's host, a user and a password.
    pub(super) login: Option<[String; 3]>,
}

/// The paths of a workspace.
#[derive(Serialize)]
pub(super) struct Layout<'a> {
    /// The name under which the workspace's inputs have been staged.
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
    /// The name of the folder in which the attempt's inputs are staged. The agent lists and removes that folder as it
    /// does an archive of inputs.
    pub(super) name: &'a str,
    /// The file's path in the container.
    pub(super) path: &'a str,
    /// A hash of the file's path and version, so that parts of two versions are never joined.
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
    /// The outputs that do not exist, in words. `problems` describes those that exist but cannot be delivered.
    pub(super) missing: Vec<String>,
    pub(super) problems: Vec<String>,
}

pub(super) const LISTING: &str = "listing";

/// A file or a directory that is, or is within, one of the outputs.
#[derive(Deserialize)]
pub(super) struct Found {
    /// The index of the output that this belongs to, counted from zero.
    pub(super) output: usize,
    /// The path in the container.
    pub(super) path: String,
    /// The file's path in the attempt's folder. `None` for a directory.
    pub(super) file: Option<String>,
    pub(super) size: u64,
    pub(super) is_executable: bool,
}

/// What a warm attempt must do in order to be ready.
#[derive(Serialize)]
pub(super) struct Readiness {
    /// If true, the attempt must make its ready file, and its ports are not checked.
    pub(super) waits_for_file: bool,
    /// The protocol and the number of each port that the attempt must bind.
    pub(super) ports: Vec<(String, u16)>,
}

#[derive(Serialize)]
pub(super) struct Input {
    pub(super) name: String,
    /// Whether the archive holds an earlier attempt's outputs, which replace the paths to fetch.
    pub(super) is_checkpoint: bool,
}

/// The fields that every answer has.
#[derive(Deserialize)]
pub(super) struct Envelope {
    pub(super) id: u64,
    pub(super) error: Option<String>,
    /// Whether the error is that the VM's disk is full, in which case another VM might succeed.
    #[serde(default)]
    pub(super) disk_full: bool,
}

#[derive(Deserialize)]
pub(super) struct Hello {
    /// Identifies the VM's current boot. It changes whenever the VM restarts.
    pub(super) boot: String,
    /// The attempts that have folders on the VM.
    pub(super) attempts: Vec<String>,
    /// The archives of inputs that the VM has in full.
    pub(super) inputs: Vec<String>,
}

#[derive(Deserialize)]
pub(super) struct Handed {
    /// The warm attempts that have their payloads, and still run.
    pub(super) attempts: Vec<String>,
}

/// The state of an attempt on its VM. Times are in seconds before now, since the VM has its own clock.
#[derive(Deserialize)]
pub(super) struct Status {
    /// How the attempt ended. `None` while it runs.
    pub(super) result: Option<Outcome>,
    pub(super) started_ago: Option<f64>,
    pub(super) ended_ago: Option<f64>,
    pub(super) log_sizes: [u64; 2],
    /// Whether a warm attempt is ready. Like `is_handed`, it means nothing for other attempts.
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
    /// What could not be packed, or an empty string if everything was. `None` until the archive's last bytes.
    pub(super) problems: Option<String>,
}
