//! The names that people give their columns.

use std::cmp::Reverse;

/// The aliases of a field, in tiers from best to worst. Each tier is a list of names separated by spaces, in the form
/// that [`fold`] produces.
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
    // Turnaround: the time from submission to end. It has no name, so only a tool's reader can choose it.
    ("", &[]),
    ("used_cpu", &["usedcpus cpuused"]),
    ("used_memory", &["usedmem memoryused peakmemory"]),
    // CPU time: how long the job kept CPUs busy. It has no name, so only a tool's reader can choose it.
    ("", &[]),
];

/// The best tier of arrival aliases that mean when a job joined a queue. All worse tiers mean that too.
pub(crate) const SUBMISSION: Match = Match::Alias(Reverse(4));
/// The best tier of departure aliases, such as `finished`, that could also be a flag or a state. A duration column is
/// preferred to these and to all worse tiers.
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

/// The paths of JSON objects whose keys are read as resources.
const GROUPS: [&str; 4] = ["resources.", "requests.", "resources.requests.", "demand."];

/// How well a header fits a field, from worst to best. The header that fits best gets the field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    /// The column gives measured use in percent, rather than what was requested.
    Measured,
    /// The column gives the fraction of each device that a job has.
    Share,
    Alias(Reverse<usize>),
    Folded,
    Exact,
    /// The reader of a tool's export chose this column.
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

    /// How well this header fits the field called `name`. If the user chose a header for the field with `--column`, it
    /// is in `mapped`, and no other header fits.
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

/// Normalises a name for comparison, by making it lower case and dropping spaces and punctuation.
pub(crate) fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
