//! What a user can say about a file that the file does not say itself.

use clap::ValueEnum;
use fleetfit_core::{Quoted, Resources};

#[derive(Clone, Debug, Default)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct ReadOptions {
    /// The usable capacity of each VM type. The resources that these name are the columns to read. A job that fits none
    /// of the types is left out as oversized.
    pub capacities: Vec<Resources>,
    pub dialect: Dialect,
}

/// How a trace is written. The default works out all that the content shows.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading the trace", about = None, long_about = None)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Dialect {
    /// Take a field from the column with this header (repeatable). The fields are job_id, arrival,
    /// departure, duration, class, expected_duration, labels, movable, node_count, used_cpu, used_memory
    /// and the VM's resources
    #[arg(long = "column", value_name = "FIELD=HEADER", value_parser = pair)]
    pub columns: Vec<(String, String)>,

    /// The unit of a field's bare numbers, such as memory=Mi, cpu=m or duration=min (repeatable)
    #[arg(long = "unit", value_name = "FIELD=UNIT", value_parser = pair)]
    pub units: Vec<(String, String)>,

    /// The trace's format [default: from its content]
    #[arg(long = "format", id = "trace_format", value_name = "FORMAT")]
    pub format: Option<Format>,

    /// The decimal mark, for numbers such as 1,234 that can be read two ways
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,

    /// The text encoding, such as windows-1252 or shift_jis [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,

    /// The unit of times and durations that are bare numbers [default: s]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,

    /// The pattern of dates that are not ISO 8601, such as '%d/%m/%Y %H:%M'
    #[arg(long, value_name = "PATTERN")]
    pub date_format: Option<String>,

    /// The time zone of dates that have no offset, such as Europe/Berlin [default: UTC]
    #[arg(long, value_name = "ZONE")]
    pub timezone: Option<String>,

    /// What to do with jobs that have no departure
    #[arg(long, value_name = "ACTION", value_enum, default_value_t)]
    pub unfinished: Unfinished,

    /// When a job in the Standard Workload Format arrives
    #[arg(long, value_name = "EVENT", value_enum, default_value_t)]
    pub swf_arrival: SwfArrival,

    /// The names of the columns, for a file with no header
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub header: Vec<String>,

    /// A size for jobs that have none, such as cpu=2,memory=4Gi; or for those of one class or runner
    /// label, such as gpu-runner:cpu=8,gpu=1 (repeatable; sizes with a label are tried first)
    #[arg(long = "size", value_name = "[LABEL:]SIZE", value_parser = size)]
    pub sizes: Vec<(Option<String>, Resources)>,

    /// The key of the JSON's list of jobs (repeatable), or the workbook's sheet [default: the one with jobs]
    #[arg(long = "list", visible_alias = "sheet", value_name = "NAME")]
    pub lists: Vec<String>,

    /// The most rows to read [default: 30000000]
    #[arg(long, value_name = "N")]
    pub max_rows: Option<u64>,

    /// How many times its size a compressed file may unpack to, beyond 2 MiB [default: 200]
    #[arg(long, value_name = "N")]
    pub max_expansion: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Format {
    Csv,
    Tsv,
    Jsonl,
    Swf,
    Json,
    Xlsx,
    #[value(alias = "sacct")]
    Slurm,
    Nextflow,
    #[value(alias = "k8s")]
    Kubernetes,
    AwsBatch,
    Github,
    Gitlab,
    Buildkite,
}

impl Format {
    pub(crate) fn is_json(self) -> bool {
        !matches!(
            self,
            Self::Csv | Self::Tsv | Self::Swf | Self::Xlsx | Self::Slurm | Self::Nextflow
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum TimeUnit {
    Ns,
    Us,
    Ms,
    S,
    Min,
    H,
    D,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Unfinished {
    /// Run them until the last time in the trace
    #[default]
    End,
    /// Leave them out
    Skip,
    /// Stop at the first
    Error,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum SwfArrival {
    /// When it started to run
    #[default]
    Start,
    /// When it joined the queue
    Submit,
}

fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=').map(|(field, value)| (field.trim(), value.trim())) {
        Some((field, value)) if !field.is_empty() && !value.is_empty() => {
            Ok((field.into(), value.into()))
        }
        _ => Err(format!("{} needs a field, then =, then a value", Quoted(text))),
    }
}

fn size(text: &str) -> Result<(Option<String>, Resources), String> {
    let (label, size) = text
        .rsplit_once(':')
        .map_or((None, text), |(label, size)| (Some(label.trim().into()), size));
    match size.parse::<Resources>() {
        Ok(size) if !size.is_empty() => Ok((label, size)),
        Ok(_) => Err("a size needs an amount above zero".into()),
        Err(cause) => {
            Err(format!("{cause}; a label goes before a colon, as in large:cpu=8,memory=32Gi"))
        }
    }
}
