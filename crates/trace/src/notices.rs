//! What the reader left out or assumed, so that nothing is dropped silently.

use std::fmt;

use fleetfit_core::{Name, Quoted};
use serde::Serialize;

use crate::Unfinished;
use crate::error::list;

/// What the reader left out or assumed. A job that is left out is counted only once: as zero-length, no-demand,
/// oversized or unfinished, whichever applies first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Notices {
    /// Jobs with no departure.
    pub unfinished: Tally,
    /// What was done with the jobs that have no departure.
    pub unfinished_action: Unfinished,
    /// Left out: jobs that depart at the moment they arrive.
    pub zero_length: Tally,
    /// Left out: jobs that fit no VM type.
    pub oversized: Tally,
    /// Left out: jobs that need none of the VM's resources.
    pub no_demand: Tally,
    /// Left out: jobs that never started, such as those cancelled in the queue.
    pub never_ran: Tally,
    /// Kept: jobs with a blank amount, which is read as zero.
    pub blank_amounts: Tally,
    /// Lines that were skipped: titles, comments, repeated headers and a last row of totals.
    pub skipped_lines: Tally,
    pub ignored_columns: Vec<String>,
    /// The VM's resources that have no column.
    pub missing_resources: Vec<Name>,
    pub suspect_units: Vec<SuspectUnit>,
    /// Dates had no offset, and no time zone was given.
    pub assumed_utc: bool,
    /// The times were read as seconds, but look like a spreadsheet's dates, which count days.
    pub suspect_day_numbers: bool,
    /// The format that the file was read as, in words.
    pub format: String,
    /// Which column became which field.
    pub sources: Vec<Source>,
    /// Left out: a tool's steps, parents and waits, which take no machine of their own.
    pub not_jobs: Tally,
    /// Left out: the second listing of a job, as on pages that overlap.
    pub repeated: Tally,
    /// Kept: jobs that ran on several machines, and were split into one job for each.
    pub split: Tally,
    /// Kept: jobs that got their size from `--size`.
    pub sized: Tally,
    /// The labels given with `--size` that matched no job.
    pub unused_sizes: Vec<String>,
    /// A sample of the labels, or else the classes, of the jobs that ended up with no size.
    pub labels_without_size: Vec<Name>,
}

/// How often something happened, and where it first did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Tally {
    pub count: u64,
    /// The line numbers of the first three occurrences at most.
    pub first_lines: Vec<u64>,
}

/// A resource whose column seems to be in other units than the capacity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum SuspectUnit {
    /// Every job needs under a thousandth of the smallest VM.
    TooSmall(Name),
    /// Most jobs that use the resource need more of it than the largest VM has.
    TooLarge(Name),
}

impl Notices {
    /// The notices as text for the user, with one sentence for each.
    pub fn lines(&self) -> Vec<String> {
        let (kept, dropped) = match self.unfinished_action {
            Unfinished::End => (Some(&self.unfinished), None),
            Unfinished::Skip | Unfinished::Error => (None, Some(&self.unfinished)),
        };
        let until_end = "with no departure for their elapsed time, or else until the trace ends; --unfinished skip leaves such out";
        let tallies = [
            (kept, "ran", "job", until_end),
            (dropped, "left out", "job", "with no departure"),
            (Some(&self.zero_length), "left out", "job", "of zero length"),
            (Some(&self.oversized), "left out", "job", "too large for any VM"),
            (Some(&self.no_demand), "left out", "job", "needing none of the VM's resources"),
            (Some(&self.never_ran), "left out", "job", "that never started"),
            (
                Some(&self.not_jobs),
                "left out",
                "row",
                "of steps, parents or waits, which take no machine of their own",
            ),
            (Some(&self.repeated), "left out", "job", "listed before"),
            (Some(&self.split), "split", "job", "on several nodes into one for each"),
            (Some(&self.sized), "gave", "job", "a size from --size"),
            (Some(&self.blank_amounts), "read a blank amount as zero in", "job", ""),
            (Some(&self.skipped_lines), "skipped", "line", "of titles, comments or totals"),
        ];
        let mut lines = Vec::new();
        if !self.sources.is_empty() {
            let sources: Vec<_> = self.sources.iter().map(Source::to_string).collect();
            lines.push(format!("read as {}: {}", self.format, sources.join(", ")));
        }
        for (tally, verb, noun, rest) in tallies {
            lines.extend(tally.and_then(|tally| tally.sentence(verb, noun, rest)));
        }
        if !self.labels_without_size.is_empty() {
            let labels = list(&self.labels_without_size);
            lines.push(format!("jobs with no size have the labels or classes {labels}; --size LABEL:cpu=2 gives one"));
        }
        if !self.unused_sizes.is_empty() {
            lines.push(format!("no job took the --size for {}", list(&self.unused_sizes)));
        }
        if !self.ignored_columns.is_empty() {
            let names = list(&self.ignored_columns);
            lines.push(format!("ignored columns that are not resources of the VM: {names}"));
        }
        lines.extend(self.missing_resources.iter().map(|name| {
            format!("no column gives {name}, so no job needs it; --column {name}=HEADER names one")
        }));
        lines.extend(self.suspect_units.iter().map(|suspect| match suspect {
            SuspectUnit::TooSmall(name) => format!(
                "every job needs under a thousandth of a VM's {name}; if the column is in other \
                 units than the capacity, say which, as in --unit {name}=Mi"
            ),
            SuspectUnit::TooLarge(name) => format!(
                "most jobs need more {name} than any VM has; if the column is in other units than \
                 the capacity, give the capacity a suffix or use --unit {name}=UNIT"
            ),
        }));
        if self.suspect_day_numbers {
            let doubt = "read times as seconds, but they look like a spreadsheet's day numbers";
            lines.push(format!("{doubt}; if they are, give --time-unit d"));
        }
        if self.assumed_utc {
            lines.push("read dates with no offset as UTC; --timezone gives another zone".into());
        }
        lines
    }
}

impl Tally {
    pub(crate) fn add(&mut self, line: u64) {
        self.count += 1;
        if self.first_lines.len() < 3 {
            self.first_lines.push(line);
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.first_lines.extend(other.first_lines);
        self.first_lines.sort_unstable();
        self.first_lines.truncate(3);
    }

    /// Undoes the last [`Tally::add`], which must have been for this line.
    pub(crate) fn take_back(&mut self, line: u64) {
        self.count = self.count.saturating_sub(1);
        self.first_lines.retain(|own| *own != line);
    }

    fn sentence(&self, verb: &str, noun: &str, rest: &str) -> Option<String> {
        let Self { count, first_lines } = self;
        let plural = if *count == 1 { "" } else { "s" };
        let more = if *count > first_lines.len() as u64 { ", ..." } else { "" };
        let lines = first_lines.iter().map(u64::to_string).collect::<Vec<_>>().join(", ");
        let text = format!("{verb} {count} {noun}{plural} {rest}");
        let place = if lines.is_empty() { lines } else { format!(" (line{plural} {lines}{more})") };
        (*count > 0).then(|| format!("{}{place}", text.trim_end()))
    }
}

/// Which column of the file became which field of a job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Source {
    /// The name of the field or resource.
    pub field: Name,
    pub column: String,
    /// The unit in which bare numbers were read. It is empty for text.
    pub unit: String,
    /// Anything else that the user should know about how the column was read. Often empty.
    pub remark: String,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} from {}", self.field, Quoted(&self.column))?;
        match (self.unit.as_str(), self.remark.as_str()) {
            ("", "") => Ok(()),
            (only, "") | ("", only) => write!(f, " ({only})"),
            (unit, remark) => write!(f, " ({unit}; {remark})"),
        }
    }
}
