//! How the doctor reports its findings as it goes.

use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_provider::exam::Finding;
use fleetfit_provider::{ErrorKind, Result};
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Line {
    /// The pool that was checked. `None` for a finding about all pools.
    pub pool: Option<Name>,
    pub check: &'static str,
    #[serde(flatten)]
    pub finding: Finding,
    /// How long the step took. Only the steps of a trial are timed.
    pub seconds: Option<f64>,
}

/// Receives the doctor's output. No method may block or fail, because a VM may be waiting to be stopped.
pub trait Report {
    fn line(&self, line: Line);

    /// A progress message, such as what the doctor is waiting for.
    fn note(&self, text: &str);

    /// The end of a VM's console log, after a step on that VM has failed.
    fn console(&self, log: &str);
}

impl Line {
    pub fn new(pool: Option<&Name>, check: &'static str, finding: Finding) -> Self {
        Self { pool: pool.cloned(), check, finding, seconds: None }
    }
}

/// Puts a time limit on a provider call, because providers have no time-outs of their own.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late =
        |_| Err(ErrorKind::Unknown.error(format!("the cloud did not answer within {limit:?}")));
    tokio::time::timeout(limit, call).await.unwrap_or_else(late)
}

/// Formats a duration in whole seconds, such as `2m 30s`.
pub(crate) fn span(time: Duration) -> String {
    humantime::format_duration(Duration::from_secs(time.as_secs())).to_string()
}
