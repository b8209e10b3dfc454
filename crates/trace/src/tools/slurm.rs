//! Slurm's `sacct`, parsable or of fixed width.

use fleetfit_core::{Name, Quantity};

use super::{TableTool, has_any};
use crate::TraceError;
use crate::columns::{Columns, Field};
use crate::input::cells::Layout;
use crate::input::record::{Record, is_blank};
use crate::jobs::repeats::Identity;
use crate::jobs::{Failure, Rows};
use crate::values::amount::{self, Suffix};

const CPUS: [&str; 3] = ["AllocCPUS", "NCPUS", "ReqCPUS"];
const TRES: [&str; 2] = ["AllocTRES", "ReqTRES"];
const CUT: &str = "was cut to its column's width; give sacct -P";

/// Whether these headers are `sacct`'s. Other schedulers also have `jobid` and `ncpus`, so those count only when
/// spelled as Slurm spells them.
pub(super) fn recognises(headers: &[String]) -> bool {
    let spelled = |names: &[&str]| headers.iter().any(|header| names.contains(&header.as_str()));
    has_any(headers, &["AllocTRES", "ReqTRES", "JobIDRaw", "ElapsedRaw"])
        || spelled(&["ReqMem", "AllocCPUS"])
        || has_any(headers, &["JobID"])
            && has_any(headers, &["ReqMem", "AllocCPUS", "MaxRSS"])
            && !headers.concat().contains('_')
        || spelled(&["JobID"]) && spelled(&["NCPUS", "ReqCPUS", "NNodes", "Timelimit", "ExitCode"])
}

/// The reader of `sacct` output. It holds the index of each column that it uses, if the file has that column.
pub(super) struct Sacct {
    id: Option<usize>,
    name: Option<usize>,
    /// A column that jobs fill and their steps leave empty, which tells the two apart.
    of_jobs: Option<usize>,
    start: Option<usize>,
    cpus: Option<usize>,
    nodes: Option<usize>,
    memory: Option<usize>,
    tres: Option<usize>,
    /// `AllocGRES`, which gives the GPUs of all the job's nodes in versions of Slurm that have no TRES columns.
    gres: Option<usize>,
    /// The columns that hold durations: `Elapsed`, `Timelimit`, `TimelimitRaw` and `TotalCPU`.
    lengths: Vec<usize>,
    /// The columns that this reader fills from the TRES list, each with its resource.
    derived: Vec<(Name, usize)>,
    width: usize,
    /// The peak memory of a step's largest task. `tasks` is the step's number of tasks, and `usage` is
    /// the TRES that they used in all.
    max_rss: Option<usize>,
    tasks: Option<usize>,
    usage: Option<usize>,
    state: Option<usize>,
    /// The id of the last job, whose steps follow it in the file. `failure` is how that job failed, if it did.
    last_id: String,
    failure: Option<Failure>,
}

impl Sacct {
    pub(super) fn new(columns: &mut Columns) -> Self {
        let mut sacct = Self {
            id: columns.find(&["JobID", "JobIDRaw"]),
            name: columns.find(&["JobName"]),
            of_jobs: columns.find(&["Partition", "User", "Timelimit"]),
            start: columns.of(Field::Arrival),
            cpus: columns.find(&CPUS[..if columns.find(&["AllocTRES"]).is_some() { 2 } else { 3 }]),
            nodes: columns.find(&["AllocNodes", "NNodes"]),
            memory: columns.find(&["ReqMem"]),
            tres: columns.find(&TRES),
            gres: columns.find(&["AllocGRES"]),
            lengths: ["Elapsed", "Timelimit", "TotalCPU"]
                .iter()
                .filter_map(|name| columns.find(&[name]))
                .collect(),
            derived: Vec::new(),
            width: columns.headers.len(),
            max_rss: columns.find(&["MaxRSS"]),
            tasks: columns.find(&["NTasks"]),
            usage: columns.find(&["TRESUsageInTot"]),
            state: columns.find(&["State"]),
            last_id: String::new(),
            failure: None,
        };
        for (field, header, unit) in [
            (Field::Id, "JobIDRaw", ""),
            (Field::Duration, "ElapsedRaw", "s"),
            (Field::Class, "JobName", ""),
            (Field::Expected, "Timelimit", ""),
            (Field::Expected, "TimelimitRaw", "min"),
            (Field::CpuTime, "TotalCPU", ""),
        ] {
            let column = if field == Field::Id { sacct.id } else { columns.find(&[header]) };
            columns.choose(field as usize, column, unit);
        }
        // This column only shows the user where peak memory comes from. The values come from the rows of steps.
        let peak = sacct.usage.or(sacct.max_rss).map(|column| columns.headers[column].clone());
        let peak = peak.map(|header| columns.add_derived(&header));
        columns.choose(Field::UsedMemory as usize, peak, "1");
        sacct.lengths.extend(columns.find(&["TimelimitRaw"]));
        for (slot, name) in columns.resource_slots() {
            let own = match name.as_str() {
                "cpu" => sacct.cpus,
                "memory" => sacct.memory.filter(|_| columns.find(&["AllocTRES"]).is_none()),
                "gpu" => sacct.gres.filter(|_| sacct.tres.is_none()),
                _ => None,
            };
            let column = own.or_else(|| {
                let column = columns.add_derived(&columns.headers[sacct.tres?].clone());
                sacct.derived.push((name, column));
                Some(column)
            });
            columns.choose(slot, column, "1");
        }
        sacct
    }

    /// Whether a row is a step, which runs within its job's allocation. `None` if a truncated id leaves that unclear.
    fn is_step(&self, record: &Record) -> Option<bool> {
        let cell = |column: Option<usize>| record.get(column?);
        match cell(self.id) {
            Some(id) if id.contains('.') => Some(true),
            Some(id) if !id.ends_with('+') => Some(false),
            _ if matches!(cell(self.name), Some("batch" | "extern")) => Some(true),
            Some(_) => cell(self.of_jobs).map(str::is_empty),
            None => Some(cell(self.of_jobs) == Some("")),
        }
    }

    /// Counts a row's memory use towards the last job's peak, if the row is that job or one of its steps.
    fn note_memory(&mut self, record: &Record, rows: &mut Rows) -> Option<()> {
        let cell = |column: Option<usize>| record.get(column?).filter(|text| !is_blank(text));
        (cell(self.id)?.split('.').next() == Some(&self.last_id)).then_some(())?;
        // A job can succeed though one of its steps did not.
        let is_of_step = cell(self.id)? != self.last_id;
        let own = cell(self.state).and_then(Failure::of_slurm);
        self.failure = own
            .filter(|it| !is_of_step || *it == Failure::OutOfMemory)
            .or(self.failure.filter(|_| is_of_step));
        if let Some(failure) = self.failure {
            rows.note_failure(failure);
            return None;
        }
        let total = cell(self.usage).and_then(|list| tres_values(list, "mem").first().copied());
        let tasks = || cell(self.tasks).or(cell(self.nodes)).and_then(|it| it.parse().ok());
        let (text, times) = match total {
            Some(total) => (total, 1),
            None => (cell(self.max_rss)?, tasks().unwrap_or(1)),
        };
        let each = amount::parse(text, Suffix::default(), &mut rows.numbers).ok()?;
        let millis = each.millis().saturating_mul(times).min(Quantity::MAX.millis());
        (millis > 0).then(|| rows.note_peak_memory(Quantity::from_millis(millis)))
    }

    /// Rewrites a row's resource cells as totals for the whole job, and returns its number of nodes.
    fn mend_amounts(&self, record: &mut Record, rows: &mut Rows) -> Result<u64, TraceError> {
        let (line, Rows { columns, numbers, .. }) = (record.line, rows);
        let mut parse = |column: usize, text: &str, bare: Suffix| {
            let amount = if text.ends_with('+') {
                Err(CUT.into())
            } else {
                amount::parse(text, bare, numbers)
            };
            amount
                .map(Quantity::millis)
                .map_err(|cause| TraceError::value(line, &columns.headers[column], text, cause))
        };
        let cell = |column: Option<usize>| {
            Some((column?, record.get(column?).filter(|text| !is_blank(text))?))
        };
        // A trailing + means that the list was truncated. What is missing cannot be known, so fail.
        if let Some((column, list)) =
            cell(self.tres).filter(|(_, list)| list.ends_with('+') && !self.derived.is_empty())
        {
            parse(column, list, Suffix::default())?;
        }
        let of_tres = |name: &str| {
            let (column, list) = cell(self.tres)?;
            Some((column, *tres_values(list, name).first()?))
        };
        let mut count = |cell: Option<(usize, &str)>| {
            cell.map(|(column, text)| parse(column, text, Suffix::default())).transpose()
        };
        let nodes =
            count(cell(self.nodes).or(of_tres("node")))?.map_or(1, |millis| (millis / 1000).max(1));
        let cpus = count(cell(self.cpus).or(of_tres("cpu")))?.map(|millis| millis / 1000);
        let mut totals = Vec::new();
        if let Some((column, text)) = cell(self.memory) {
            // Up to Slurm 20.11, a suffix `c` or `n` means per CPU or per node. A `?` means unknown.
            let times = match (text.chars().next_back(), cpus) {
                (Some('c'), None) => {
                    let cause = "is for each CPU, and nothing gives their number; add AllocCPUS to sacct's --format";
                    return Err(TraceError::value(line, "ReqMem", text, cause));
                }
                (Some('c'), Some(cpus)) => cpus,
                (Some('n'), _) => nodes,
                _ => 1,
            };
            let each = parse(column, text.trim_end_matches(['c', 'n', '?']), Suffix::MEBI)?;
            totals.push((column, Some(each.saturating_mul(times)).filter(|total| *total > 0)));
        }
        let requested = totals.first().and_then(|(_, total)| *total);
        for (name, column) in &self.derived {
            let total = match name.as_str() {
                "memory" => of_tres("mem")
                    .map(|(at, text)| parse(at, text, Suffix::MEBI))
                    .transpose()?
                    .or(requested),
                name => {
                    let parts = cell(self.tres).into_iter().flat_map(|(at, list)| {
                        tres_values(list, name).into_iter().map(move |it| (at, it))
                    });
                    let parts: Result<Vec<_>, _> =
                        parts.map(|(at, text)| parse(at, text, Suffix::default())).collect();
                    parts?.into_iter().reduce(u64::saturating_add)
                }
            };
            totals.push((*column, total));
        }
        if let Some((column, list)) = cell(self.gres) {
            let counts = list
                .split(',')
                .filter(|it| it.starts_with("gpu:"))
                .filter_map(|it| it.rsplit(':').next());
            let counts: Result<Vec<_>, _> =
                counts.map(|text| parse(column, text, Suffix::default())).collect();
            totals.push((column, counts?.into_iter().reduce(u64::saturating_add)));
        }
        for (column, total) in totals {
            match total {
                Some(millis) => record.set(column, format_args!("{millis}m")),
                None => record.unset(column),
            }
        }
        Ok(nodes)
    }
}

impl TableTool for Sacct {
    fn name(&self) -> &'static str {
        "Slurm's sacct"
    }

    fn advice(&self) -> &'static str {
        "sacct -aXP -o JobID,JobName,Start,End,Timelimit,AllocTRES has all that is needed"
    }

    /// `sacct` quotes nothing, so a job's name may contain the `|` that separates cells.
    fn layout(&self, header: Layout) -> Layout {
        match header {
            Layout::Delimited(b'|') => Layout::Bars { width: self.width, free: self.name },
            other => other,
        }
    }

    fn push(&mut self, record: &mut Record, rows: &mut Rows) -> Result<(), TraceError> {
        let unclear = || {
            let id = self.id.and_then(|id| record.get(id)).unwrap_or_default();
            TraceError::value(record.line, "JobID", id, CUT)
        };
        if self.is_step(record).ok_or_else(unclear)? {
            rows.notices().not_jobs.add(record.line);
            self.note_memory(record, rows);
            return Ok(());
        } else if self.start.and_then(|column| record.get(column)).is_none_or(is_blank) {
            return rows.push(record);
        }
        for &column in &self.lengths {
            match record.get(column).unwrap_or_default() {
                text if text.matches(':').count() == 1 => {
                    let clock = format!("00:{text}");
                    record.set(column, clock);
                }
                // Blank a word such as UNLIMITED or Partition_Limit, and any truncated value.
                text if text.starts_with(char::is_alphabetic) || text.ends_with('+') => {
                    record.set(column, "")
                }
                _ => {}
            }
        }
        if let Some(name) = self.name.and_then(|column| record.cells.get_mut(column)?.as_mut()) {
            name.end = name.start + super::export::short(&record.text[name.clone()]).len();
        }
        let nodes = self.mend_amounts(record, rows)?;
        let id = self
            .id
            .and_then(|column| record.get(column))
            .filter(|id| !id.is_empty() && !id.ends_with('+'));
        self.last_id.replace_range(.., id.unwrap_or_default());
        let identity = id.zip(self.start.and_then(|column| record.get(column)));
        rows.push_run(record, nodes, identity.map(Identity::likely))?;
        self.note_memory(record, rows);
        Ok(())
    }
}

/// Finds a resource in a list such as `cpu=4,gres/gpu:a100=1,gres/gpu=1,mem=16G`. Returns its total or, if the list has
/// none, the count of each model.
fn tres_values<'a>(list: &'a str, name: &str) -> Vec<&'a str> {
    let pairs = list.split(',').filter_map(|pair| pair.split_once('='));
    let own = pairs
        .map(|(key, value)| (key.trim_start_matches("gres/"), value))
        .filter(|(key, _)| key.split(':').next() == Some(name));
    let total = own.clone().find(|(key, _)| *key == name);
    total.map_or_else(|| own.map(|(_, value)| value).collect(), |(_, value)| vec![value])
}
