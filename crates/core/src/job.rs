//! Jobs: what a caller asks for, and what became of it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Labels, Marks, Name, Note, Quoted, Reason, Refusal, Resources, Terms, Timestamp, VmId, limits,
};

/// The state of a job after one event. Each change makes a new record, so readers can keep an old one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Job {
    pub spec: JobSpec,
    /// The revision at which the job was first placed. It orders jobs, and tells apart two jobs that had the same id.
    pub serial: u64,
    pub state: JobState,
    /// The job's VM. [`VmId::NONE`] while the job is queued, and if it ended in the queue.
    pub vm: VmId,
    /// The address of the job's VM. Empty until the VM is ready.
    pub address: Name,
    pub opened_vm: bool,
    pub devices: Devices,
    pub created: Timestamp,
    /// When the job ended. `None` while it is live.
    pub ended: Option<Timestamp>,
    /// How many VMs have failed to start while the job waited for them.
    pub failed_starts: u8,
    /// Why the job last moved, waits at a limit, or ended. Empty if only its caller has acted on it.
    pub reason: Note,
    /// When the job is expected to end. `None` unless its pool uses forecasts and had enough data to make one.
    pub forecast: Option<Forecast>,
    #[serde(default)]
    pub marks: Marks,
    /// A job with a higher priority leaves the queue sooner.
    #[serde(default)]
    pub priority: i32,
}

impl Job {
    /// Whether the job waits in its pool's queue, with no VM.
    pub fn is_queued(&self) -> bool {
        self.state == JobState::Waiting && self.vm == VmId::NONE
    }

    pub fn terms(&self) -> Terms {
        let [queue, movable] = [Marks::MAY_QUEUE, Marks::MOVABLE].map(|mark| self.marks.has(mark));
        Terms { queue, priority: self.priority, movable, ..Terms::default() }
    }
}

/// When a job was expected to end, at the time that it was placed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Forecast {
    pub end: Timestamp,
    /// How uncertain the forecast is, as the standard deviation of the logarithm of its error. At 0.7, an error by a
    /// factor of two is usual.
    pub doubt: f32,
    /// Whether the job is expected to run for longer than the pool's typical job.
    pub is_long: bool,
}

// With its `Arc`, a `Job` fills an allocation of 224 bytes. One more word would need the allocator's next size.
const _: () = assert!(size_of::<Job>() <= 208);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum JobState {
    Waiting,
    Running,
    Released,
    Lost,
    Failed,
}

impl JobState {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Waiting | Self::Running)
    }
}

/// A request to place a job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct JobSpec {
    pub id: JobId,
    /// The pool's name. In a request, an empty name selects the default pool. A placed job always names its pool.
    pub pool: Name,
    pub resources: Resources,
    /// The caller's id for this request, by which a retry is recognised. Empty if the caller gave none.
    pub request_id: Note,
    pub labels: Labels,
    pub expected_duration: Option<Duration>,
    /// The job's selector, group and lease. `None` if it has none of them, which keeps the usual job small.
    pub rules: Option<Arc<Rules>>,
}

/// Optional limits on where a job may run, and on how long it lasts without a renewal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Rules {
    /// Labels that the VM's type must have.
    pub selector: Labels,
    pub group: Option<Group>,
    /// The job is released if it goes this long without a renewal.
    pub lease: Option<Duration>,
}

/// Spreads related jobs over VMs. No VM holds more than `max_per_vm` jobs of the group while this job is on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Group {
    pub name: Name,
    pub max_per_vm: u32,
}

impl JobSpec {
    /// A request for the default pool, with no optional field set.
    pub fn new(id: JobId, resources: Resources) -> Self {
        Self {
            id,
            pool: Name::default(),
            resources,
            request_id: Note::default(),
            labels: Labels::default(),
            expected_duration: None,
            rules: None,
        }
    }

    pub fn selector(&self) -> Option<&Labels> {
        self.rules.as_ref().map(|rules| &rules.selector)
    }

    pub fn group(&self) -> Option<&Group> {
        self.rules.as_ref()?.group.as_ref()
    }

    pub fn lease(&self) -> Option<Duration> {
        self.rules.as_ref()?.lease
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), Refusal> {
        let invalid = |message: String| Reason::InvalidField.refuse(message);
        if self.resources.is_empty() {
            return Err(Reason::InvalidResources.refuse(format!(
                "resources of job {} are empty or all zero; ask for some, such as cpu=1",
                self.id
            )));
        }
        if !self.request_id.is_empty() {
            check_id("request_id", &self.request_id)?;
        }
        self.validate_ports()?;
        self.own_labels().validate().map_err(|cause| invalid(format!("labels {cause}")))?;
        if let Some(selector) = self.selector() {
            selector.validate().map_err(|cause| invalid(format!("selector {cause}")))?;
        }
        if let Some(group) = self.group() {
            check_id("group.name", self.group_name().unwrap_or_default())?;
            if group.max_per_vm == 0 {
                return Err(invalid("group.max_per_vm must be at least 1".into()));
            }
        }
        for (field, span, least) in [
            ("expected_duration", self.expected_duration, Duration::from_micros(1)),
            ("lease", self.lease(), limits::MIN_LEASE),
        ] {
            if let Some(span) = span.filter(|span| !(least..=limits::DURATION).contains(span)) {
                let range = format!("from {least:?} to ten years, or be left out");
                return Err(invalid(format!("{field} is {span:?}; it must be {range}")));
            }
        }
        Ok(())
    }

    /// The name of the first field in which `other`, a request with the same job id, differs from this one.
    pub(crate) fn differs_from(&self, other: &Self) -> Option<&'static str> {
        let both_marked = !self.request_id.is_empty() && !other.request_id.is_empty();
        [
            ("pool", self.pool != other.pool),
            ("resources", self.resources != other.resources),
            ("ports", self.port_list() != other.port_list()),
            ("labels", self.labels != other.labels),
            ("expected_duration", self.expected_duration != other.expected_duration),
            ("selector, group or lease", self.rules != other.rules),
            ("request_id", both_marked && self.request_id != other.request_id),
        ]
        .into_iter()
        .find_map(|(field, differs)| differs.then_some(field))
    }
}

/// The caller's name for a job. It displays in quotes, escaped.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(Name);

impl JobId {
    pub fn new(id: &str) -> Result<Self, Refusal> {
        check_id("job_id", id).map(|()| Self(id.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The refusal for an id that no job has.
    #[doc(hidden)]
    pub fn unknown(&self) -> Refusal {
        Reason::UnknownJob
            .refuse(format!("there is no job {self}; it was never placed, or ended long ago"))
    }
}

impl std::fmt::Display for JobId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Quoted(&self.0).fmt(f)
    }
}

fn check_id(field: &str, id: &str) -> Result<(), Refusal> {
    let most = limits::ID_BYTES;
    let problem = match id.len() {
        0 => "is empty".into(),
        bytes if bytes > most => format!("is too long at {bytes} bytes"),
        _ => return Ok(()),
    };
    Err(Reason::InvalidField.refuse(format!("{field} {problem}; it must have 1 to {most} bytes")))
}

/// The devices that a job uses on its VM, as one bit mask for each resource. The numbers of the job's
/// [ports](Devices::ports) are kept here too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Devices(Option<Arc<Vec<(Name, u64)>>>);

impl Devices {
    pub(crate) fn new(masks: Vec<(Name, u64)>) -> Self {
        Self((!masks.is_empty()).then(|| masks.into()))
    }

    /// Each resource, with the indices of its devices.
    pub fn iter(&self) -> impl Iterator<Item = (&Name, impl Iterator<Item = usize>)> {
        let masks = self.entries().iter().filter(|(name, _)| !name.starts_with('#'));
        masks.map(|(name, mask)| (name, (0..64).filter(move |bit| mask >> bit & 1 == 1)))
    }

    pub(crate) fn entries(&self) -> &[(Name, u64)] {
        self.0.as_ref().map_or(&[], |entries| entries)
    }
}
