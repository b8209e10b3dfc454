//! The `[tasks]` table.

use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::Quantity;
use serde::Deserialize;

use crate::Problem;
use crate::values::{Count, Span, Text};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TaskSettings {
    /// Where logs and files are kept. `None` means a folder in the data directory, which replicas cannot use.
    pub store: Option<TaskStore>,
    /// The file with the key that encrypts tasks' secrets. With `None`, a daemon without replicas
    /// generates its own key.
    pub secret_file: Option<PathBuf>,
    /// Tasks are forgotten this long after the last task of their array has ended.
    pub keep: Duration,
    /// The most bytes of log to keep from each of an attempt's two streams, standard output and standard error.
    pub max_log: u64,
    /// The most bytes of input files in one submission.
    pub max_inputs: u64,
    /// The most bytes to store in all, counting inputs, logs and outputs.
    pub max_total: u64,
    /// The most tasks to keep, including those that have ended.
    pub max_tasks: u64,
    /// The daemon gives up on a VM that runs tasks once it has been unreachable for this long.
    pub unreachable_timeout: Duration,
    /// The daemon gives up on an attempt's results once the store has refused them for this long.
    pub store_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum TaskStore {
    Folder(PathBuf),
    S3(Bucket),
    Google(Bucket),
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bucket {
    pub name: String,
    /// Empty, or a path within the bucket with no slash at either end.
    pub prefix: String,
    /// The URL of a server to use instead of the cloud's own.
    pub endpoint: Option<String>,
    /// The bucket's region. It applies only to S3.
    pub region: Option<String>,
    /// A file of Google credentials. It applies only to Google Cloud Storage.
    pub credentials_file: Option<PathBuf>,
}

impl Bucket {
    /// Parses `BUCKET/PREFIX`. `None` if the bucket is missing, or if the text has `..` or unusual characters.
    pub(crate) fn at(path: &str) -> Option<Self> {
        let (name, prefix) = path.split_once('/').unwrap_or((path, ""));
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/".contains(c);
        let (name, prefix) = (name.to_owned(), prefix.trim_matches('/').into());
        let is_sound = !name.is_empty() && path.chars().all(is_plain) && !path.contains("..");
        is_sound.then_some(Self {
            name,
            prefix,
            endpoint: None,
            region: None,
            credentials_file: None,
        })
    }
}

pub(crate) fn check_endpoint(key: &str, endpoint: &Option<String>) -> Result<(), Problem> {
    match endpoint.iter().all(|it| it.starts_with("http://") || it.starts_with("https://")) {
        true => Ok(()),
        false => Err(Problem::new(key, "must start with https:// or http://")),
    }
}

impl Default for TaskSettings {
    fn default() -> Self {
        Self {
            store: None,
            secret_file: None,
            keep: Duration::from_secs(7 * 86_400),
            max_log: 64 << 20,
            max_inputs: 4 << 30,
            max_total: 100 << 30,
            max_tasks: 1_000_000,
            unreachable_timeout: Duration::from_secs(3600),
            store_timeout: Duration::from_secs(900),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TasksTable {
    store: Option<String>,
    endpoint: Option<String>,
    region: Option<String>,
    credentials_file: Option<PathBuf>,
    secret_file: Option<PathBuf>,
    keep: Option<Span>,
    max_log: Option<Text<Quantity>>,
    max_inputs: Option<Text<Quantity>>,
    max_total: Option<Text<Quantity>>,
    max_tasks: Option<Count<1>>,
    unreachable_timeout: Option<Span>,
    store_timeout: Option<Span>,
}

impl TasksTable {
    pub(crate) fn resolve(self) -> Result<TaskSettings, Problem> {
        let usual = TaskSettings::default();
        let size = |key, given: &Option<Text<Quantity>>, usual| match given {
            Some(Text(size)) if size.millis() < 1024 * 1000 => Err(Problem::new(
                key,
                r#"is counted in bytes, and must be at least 1Ki; write a unit, as in "64Mi""#,
            )),
            _ => Ok(given.as_ref().map_or(usual, |size| size.0.millis() / 1000)),
        };
        let span = |key, given: Option<Span>, usual| match given {
            Some(Span(span)) if span < Duration::from_secs(1) => {
                Err(Problem::new(key, "must be at least 1s"))
            }
            _ => Ok(given.map_or(usual, |span| span.0)),
        };
        Ok(TaskSettings {
            store: self.store()?,
            keep: span("keep", self.keep, usual.keep)?,
            max_log: size("max_log", &self.max_log, usual.max_log)?,
            max_inputs: size("max_inputs", &self.max_inputs, usual.max_inputs)?,
            max_total: size("max_total", &self.max_total, usual.max_total)?,
            max_tasks: self.max_tasks.map_or(usual.max_tasks, |count| count.0.into()),
            unreachable_timeout: span(
                "unreachable_timeout",
                self.unreachable_timeout,
                usual.unreachable_timeout,
            )?,
            store_timeout: span("store_timeout", self.store_timeout, usual.store_timeout)?,
            secret_file: self.secret_file,
        })
    }

    fn store(&self) -> Result<Option<TaskStore>, Problem> {
        let url = self.store.as_deref().map(str::trim);
        let (scheme, path) = url.and_then(|url| url.split_once("://")).unwrap_or_default();
        for (key, is_given, schemes) in [
            ("endpoint", self.endpoint.is_some(), &["s3", "gs"][..]),
            ("region", self.region.is_some(), &["s3"]),
            ("credentials_file", self.credentials_file.is_some(), &["gs"]),
        ] {
            if is_given && !schemes.contains(&scheme) {
                return Err(Problem::new(
                    key,
                    format!("needs a store that starts with {}://", schemes.join(":// or ")),
                ));
            }
        }
        check_endpoint("endpoint", &self.endpoint)?;
        let bucket = Bucket::at(path).map(|bucket| Bucket {
            endpoint: self.endpoint.clone(),
            region: self.region.clone(),
            credentials_file: self.credentials_file.clone(),
            ..bucket
        });
        // A mistyped URL must not become a folder on this machine.
        let is_folder = |text: &str| !text.is_empty() && !text.contains(":/");
        match (url, scheme, bucket) {
            (None, ..) => Ok(None),
            (_, "s3", Some(bucket)) => Ok(Some(TaskStore::S3(bucket))),
            (_, "gs", Some(bucket)) => Ok(Some(TaskStore::Google(bucket))),
            (_, "file", _) if path.starts_with('/') => Ok(Some(TaskStore::Folder(path.into()))),
            (Some(folder), "", _) if is_folder(folder) => {
                Ok(Some(TaskStore::Folder(folder.into())))
            }
            _ => Err(Problem::new(
                "store",
                "must be a folder, s3://BUCKET/PREFIX or gs://BUCKET/PREFIX, with only letters, digits, '.', '_' and '-' in those names",
            )),
        }
    }
}
