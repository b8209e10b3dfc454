//! What a caller asks for: one task, or an array of them.

use std::path::{Component, Path};
use std::time::Duration;

use fleetfit_agent::script::{Script, check_memory};
use fleetfit_core::{JobSpec, Name, Quoted, Terms, limits};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::{ErrorKind, Indices, Sealer, Warm, Workspace};

const NAME_BYTES: usize = 128;
pub(crate) const MOST_STEPS: usize = 64;
const MOST_RETRIES: u32 = 100;
/// The limit on a request's arguments, variables and paths together, since they are kept in the journal and in memory.
const MOST_TEXT_BYTES: usize = 1 << 20;
/// Every attempt's job has this label, with the id of its task.
pub(crate) const TASK_LABEL: &str = "fleetfit/task";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Request {
    /// The name of the task or array. Empty if the daemon should make one up.
    pub name: Name,
    pub request_id: Name,
    /// What each attempt's job needs. The id in this spec is ignored.
    pub job: JobSpec,
    pub priority: i32,
    /// Whether a task fails, instead of waiting, when its pool is at a limit.
    pub no_queue: bool,
    pub array: Option<Indices>,
    /// The most tasks of the array that may run at once. Zero means no limit.
    pub max_parallel: u32,
    /// How many more attempts a task gets after its VM was lost, taken back or at fault.
    pub retries: u32,
    /// How many more attempts a task gets after the command itself failed.
    pub retry_failed: u32,
    /// The commands to run. They run in order, in one directory, until one fails.
    pub steps: Vec<Step>,
    pub fetch: Vec<String>,
    /// The time limit for all the steps of one attempt together.
    pub timeout: Option<Duration>,
    /// The number of the signal to send the command if its VM drains.
    pub on_drain: Option<u8>,
    /// A hash of the inputs, by which a repeated submission is recognised. Empty until it is known, and if there are no
    /// inputs.
    pub inputs_fingerprint: String,
    /// The names of the secret variables.
    pub secret_names: Vec<String>,
    /// The secret variables and their values, encrypted by the [`Sealer`](crate::Sealer).
    #[serde(with = "serde_bytes")]
    pub(crate) sealed: Vec<u8>,
    #[serde(default)]
    pub warm: Option<Box<Warm>>,
    #[serde(default)]
    pub workspace: Option<Box<Workspace>>,
    /// Whether the task gets all that it asks for, even in a pool that sizes tasks by measurement.
    #[serde(default)]
    pub exact_size: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// The program, and its arguments.
    pub command: Vec<String>,
    pub variables: Vec<(String, String)>,
    /// The container image to run the command in, if any.
    pub image: Option<String>,
}

impl Step {
    pub(crate) fn script(&self) -> Script {
        let mut script = Script::new(self.command.iter().map(Into::into).collect());
        script.variables =
            self.variables.iter().map(|(name, it)| (name.clone(), it.into())).collect();
        script.image = self.image.clone();
        script
    }
}

impl Request {
    /// A request for one task, with the default retries and no options.
    pub fn new(job: JobSpec, steps: Vec<Step>) -> Self {
        Self {
            name: Name::default(),
            request_id: Name::default(),
            job,
            priority: 0,
            no_queue: false,
            array: None,
            max_parallel: 0,
            retries: 2,
            retry_failed: 0,
            steps,
            fetch: Vec::new(),
            timeout: None,
            on_drain: None,
            inputs_fingerprint: String::new(),
            secret_names: Vec::new(),
            sealed: Vec::new(),
            warm: None,
            workspace: None,
            exact_size: false,
        }
    }

    /// Encrypts the secrets into the request, and then makes every check that does not need the fleet.
    pub fn prepare(&mut self, secrets: Vec<(String, String)>, sealer: &Sealer) -> Result<()> {
        self.sealed = sealer.seal(&secrets)?;
        self.secret_names = secrets.into_iter().map(|(name, _)| name).collect();
        self.check()
    }

    pub(crate) fn terms(&self) -> Terms {
        if self.no_queue { Terms::default() } else { Terms::queued(self.priority) }
    }

    /// The key by which a repeat is found: the team and the request id, since each team has its own request ids.
    pub(crate) fn key(&self) -> (Name, Name) {
        (self.job.team().clone(), self.request_id.clone())
    }

    pub(crate) fn has_container(&self) -> bool {
        self.steps.iter().any(|step| step.image.is_some())
    }

    /// About how many bytes the request's arguments, variables and paths take.
    pub(crate) fn text_bytes(&self) -> usize {
        let texts = self.steps.iter().flat_map(|step| {
            let variables = step.variables.iter().flat_map(|(name, value)| [name, value]);
            step.command.iter().chain(variables).chain(&step.image)
        });
        let texts = texts.chain(&self.fetch).chain([&self.inputs_fingerprint]);
        texts.map(|text| text.len() + 1).sum::<usize>() + self.sealed.len()
    }

    /// Makes every check that does not need the fleet, and normalises the paths to fetch.
    pub fn check(&mut self) -> Result<()> {
        let invalid = |message: String| ErrorKind::Invalid.error(message);
        self.problem().map(invalid).map_or(Ok(()), Err)?;
        self.steps.iter().try_for_each(|step| step.script().check()).map_err(invalid)?;
        check_memory(self.job.resources.get(&"memory".into())).map_err(invalid)?;
        for path in &mut self.fetch {
            let remedy = "give a relative path within the task's directory";
            *path = plain(path)
                .ok_or_else(|| invalid(format!("cannot fetch {}; {remedy}", Quoted(path))))?;
        }
        Ok(())
    }

    fn problem(&self) -> Option<String> {
        let (name, labels) = (&self.name, self.job.own_labels());
        let has_index =
            name.rsplit_once('.').is_some_and(|(_, end)| end.bytes().all(|it| it.is_ascii_digit()));
        let is_plain = name.len() <= NAME_BYTES
            && name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        Some(if !name.is_empty() && !is_plain {
            let rule = "ASCII letters, digits, '.', '_' or '-', and start with a letter or a digit";
            format!("the name {} must be at most {NAME_BYTES} {rule}", Quoted(name))
        } else if has_index {
            format!(
                "the name {name:?} ends as the id of a task in an array does; write '-' for its last '.'"
            )
        } else if self.request_id.len() > limits::ID_BYTES {
            format!("request_id is over the limit of {} bytes", limits::ID_BYTES)
        } else if !(1..=MOST_STEPS).contains(&self.steps.len()) {
            format!("there are {} steps; a task has 1 to {MOST_STEPS}", self.steps.len())
        } else if self.text_bytes() > MOST_TEXT_BYTES {
            "the command, its variables and its paths are over the limit of 1 MiB; put them in a file, and copy that".into()
        } else if self.retries.max(self.retry_failed) > MOST_RETRIES {
            format!("retries and retry_failed can each be at most {MOST_RETRIES}")
        } else if self.timeout.is_some_and(|it| it.is_zero() || it > limits::DURATION) {
            "timeout must be more than zero and at most ten years, or be left out".into()
        } else if self.on_drain.is_some_and(|signal| !(1..=64).contains(&signal)) {
            "on_drain_signal must be the number of a signal on Linux, from 1 to 64".into()
        } else if self.no_queue && self.priority != 0 {
            "priority orders the queue, and no_queue keeps the task out of it; give one of them"
                .into()
        } else if labels.get(TASK_LABEL).is_some() {
            format!("the label {TASK_LABEL} is the daemon's own; use another key")
        } else if labels.iter().len() >= limits::LABELS {
            format!(
                "a task can have {} labels, since the daemon adds {TASK_LABEL} itself",
                limits::LABELS - 1
            )
        } else {
            return None;
        })
    }

    /// Names the first way in which `other` differs from this request, for an error. `None` if `other` is a repeat.
    pub(crate) fn differs_from(&self, other: &Self) -> Option<&'static str> {
        let both_differ =
            |own: &Name, other: &Name| !own.is_empty() && !other.is_empty() && own != other;
        let as_this =
            Self { name: self.name.clone(), request_id: self.request_id.clone(), ..other.clone() };
        [
            ("another name", both_differ(&self.name, &other.name)),
            ("another request_id", both_differ(&self.request_id, &other.request_id)),
            ("another command or other variables", self.steps != other.steps),
            ("other inputs", self.inputs_fingerprint != other.inputs_fingerprint),
            ("other secrets", self.sealed != other.sealed),
            ("another array", self.array != other.array),
            ("other resources, ports, labels or pool", self.job != other.job),
            ("other options", *self != as_this),
        ]
        .into_iter()
        .find_map(|(part, differs)| differs.then_some(part))
    }
}

/// Normalises a path within a task's directory: `./out/` gives `out`, and the directory itself gives `.`. `None` for a
/// path that could lead outside the directory.
fn plain(path: &str) -> Option<String> {
    let parts = Path::new(path).components().filter(|part| *part != Component::CurDir);
    let names =
        parts.map(|part| if let Component::Normal(name) = part { name.to_str() } else { None });
    let names = names.collect::<Option<Vec<_>>>().filter(|_| !path.contains('\0'))?;
    Some(if names.is_empty() { ".".into() } else { names.join("/") })
}
