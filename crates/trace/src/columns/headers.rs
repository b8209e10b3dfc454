//! The names that people give their columns.

use std::cmp::Reverse;

/// Other names for a field, as [`fold`] leaves them. One of an earlier tier beats one of a later.
type Tiers = &'static [&'static str];

pub(crate) const FIELDS: [(&str, Tiers); 13] = [
    ("job_id", &["id job"]),
    (
        "arrival",
        &[
            "start starttime startedat",
            "started startedtime begin begintime startdate starttimestamp startts timestart",
            "arrivaltime",
            "scheduledtime",
            "submit submittime",
            "submitted submittedat submittedtime submissiontime timesubmit queuedat",
            "created createdat createtime creationtime vmcreated",
        ],
    ),
    (
        "departure",
        &[
            "departuretime end endtime endedat finishtime finishedat",
            "completedat completiontime stoppedat stoptime enddate endtimestamp endts timeend",
            "complete completed finish finished ended stop stopped",
            "deletiontime deletedat deleted terminatedat vmdeleted",
        ],
    ),
    ("duration", &["runtime elapsed"]),
    ("class", &["jobclass"]),
    ("expected_duration", &["expected"]),
    ("movable", &[]),
    ("labels", &["runnerlabels", "taglist", "tags", "runson", "queue", "partition"]),
    ("node_count", &["nnodes", "nodenum", "numnodes", "nodes"]),
    // From the submission to the end. Only a tool's reader chooses it.
    ("", &[]),
    ("used_cpu", &["usedcpus cpuused"]),
    ("used_memory", &["usedmem memoryused peakmemory"]),
    // The time for which the job kept CPUs busy. Only a tool's reader chooses it.
    ("", &[]),
];

/// An arrival that fits this well, or worse, is when the job joined a queue.
pub(crate) const SUBMISSION: Match = Match::Alias(Reverse(4));
/// Such a departure could as well be a flag or a state, so a duration beats it.
pub(crate) const VAGUE_END: Match = Match::Alias(Reverse(2));

const RESOURCES: [(&str, Tiers); 3] = [
    (
        "cpu",
        &[
            "cpus vcpu vcpus cores ncpus numcpus",
            "numcpu ncpu cpunum cpucount cpucores corecount numcores alloccpus",
            "reqcpus cpurequest cpurequests requestedcpu requestedcpus",
        ],
    ),
    ("memory", &["mem ram", "memoryrequest memoryrequests requestedmemory", "instancememory"]),
    ("gpu", &["gpus numgpu numgpus", "ngpus gpunum gpucount", "gpurequest requestedgpus"]),
];

/// JSON objects whose keys are taken for resources.
const GROUPS: [&str; 4] = ["resources.", "requests.", "resources.requests.", "demand."];

/// How well a header fits a field. A better fit takes the field from a worse one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    /// What was used, in percent, and not what was asked for.
    Measured,
    /// The part of each device that a job has.
    Share,
    Alias(Reverse<usize>),
    Folded,
    Exact,
    /// The reader of a tool's export knows it.
    Tool,
    MappedFolded,
    Mapped,
}

pub(crate) struct Heading<'a> {
    text: &'a str,
    folded: String,
}

impl<'a> Heading<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { text, folded: fold(text) }
    }

    /// `mapped` is the header that the user chose for the field, and then no other fits.
    pub(crate) fn fit(&self, name: &str, mapped: Option<&str>) -> Option<Match> {
        if let Some(mapped) = mapped {
            let fit = if self.text == mapped { Match::Mapped } else { Match::MappedFolded };
            return (self.folded == fold(mapped)).then_some(fit);
        }
        if name.is_empty() {
            return None;
        } else if self.text == name {
            return Some(Match::Exact);
        } else if self.folded == fold(name) {
            return Some(Match::Folded);
        }
        let tiers = FIELDS.iter().chain(&RESOURCES).find(|(own, _)| *own == name);
        let is_in = |tier: &&str| tier.split(' ').any(|alias| alias == self.folded);
        let tier = tiers.and_then(|(_, tiers)| tiers.iter().position(is_in));
        let is_nested = || {
            let lower = self.text.to_lowercase();
            GROUPS
                .iter()
                .filter_map(|group| lower.strip_prefix(group))
                .any(|key| fold(key) == fold(name))
        };
        let tier = tier.or_else(|| (self.text.contains('.') && is_nested()).then_some(0));
        tier.map(|tier| Match::Alias(Reverse(tier)))
    }
}

/// Splits `memory (GiB)`, `memory [GiB]`, `memory_gib` or `%cpu` into a name and what may be its unit.
pub(crate) fn split_unit(header: &str) -> Option<(&str, &str)> {
    let header = header.trim();
    let (name, unit) = match header.strip_suffix([')', ']']) {
        _ if header.contains('%') => Some((header, "%")),
        Some(open) => open.rsplit_once(['(', '[']),
        None => header.rsplit_once(['_', ' ', '-']),
    }?;
    Some((name.trim(), unit.trim()))
}

/// Drops case, spaces and punctuation.
pub(crate) fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
