//! The names that people give their columns.

/// Each field's own name, and other names for it as [`fold`] leaves them.
pub(crate) const FIELDS: [(&str, &[&str]); 7] = [
    ("job_id", &["id", "job"]),
    ("arrival", &["arrivaltime", "start", "starttime", "startedat", "submit", "submittime"]),
    ("departure", &["departuretime", "end", "endtime", "endedat", "finishtime", "finishedat"]),
    ("duration", &["runtime", "elapsed"]),
    ("class", &["jobclass"]),
    ("expected_duration", &["expected"]),
    ("movable", &[]),
];

const RESOURCES: [(&str, &[&str]); 3] = [
    ("cpu", &["cpus", "vcpu", "vcpus", "cores", "ncpus", "numcpus"]),
    ("memory", &["mem", "ram"]),
    ("gpu", &["gpus", "numgpu", "numgpus"]),
];

/// JSON objects whose keys are taken for resources.
const GROUPS: [&str; 4] = ["resources.", "requests.", "resources.requests.", "demand."];

/// How well a header fits a field. A better fit takes the field from a worse one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    Alias,
    Folded,
    Exact,
    MappedFolded,
    Mapped,
}

/// `mapped` is the header that the user chose for the field, and then no other fits.
pub(crate) fn fit(header: &str, name: &str, mapped: Option<&str>) -> Option<Match> {
    if let Some(mapped) = mapped {
        let fit = if header == mapped { Match::Mapped } else { Match::MappedFolded };
        return (fold(header) == fold(mapped)).then_some(fit);
    }
    if header == name {
        return Some(Match::Exact);
    }
    let folded = fold(header);
    if folded == fold(name) {
        return Some(Match::Folded);
    }
    let mut known = FIELDS.iter().chain(&RESOURCES);
    let alias = known.any(|(own, aliases)| *own == name && aliases.contains(&folded.as_str()));
    let lower = header.to_lowercase();
    let mut nested = GROUPS.iter().filter_map(|group| lower.strip_prefix(group));
    (alias || nested.any(|key| fold(key) == fold(name))).then_some(Match::Alias)
}

/// Splits `memory (GiB)`, `memory [GiB]` or `memory_gib` into a name and what may be its unit.
pub(crate) fn split_unit(header: &str) -> Option<(&str, &str)> {
    let header = header.trim();
    let (name, unit) = match header.strip_suffix([')', ']']) {
        Some(open) => open.rsplit_once(['(', '[']),
        None => header.rsplit_once(['_', ' ', '-']),
    }?;
    Some((name.trim(), unit.trim()))
}

/// Drops case, spaces and punctuation.
fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
