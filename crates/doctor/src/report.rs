//! What the doctor tells as it goes.

use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_provider::exam::Finding;
use fleetfit_provider::{ErrorKind, Result};
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Line {
    /// `None` for what concerns all pools.
    pub pool: Option<Name>,
    pub check: &'static str,
    #[serde(flatten)]
    pub finding: Finding,
    /// How long it took. Only the steps of a trial say.
    pub seconds: Option<f64>,
}

/// None of these may block or fail, since a VM may be waiting to be stopped.
pub trait Report {
    fn line(&self, line: Line);

    /// News of a wait.
    fn note(&self, text: &str);

    /// The end of the console's log of a VM that has failed a step.
    fn console(&self, log: &str);
}

impl Line {
    pub fn new(pool: Option<&Name>, check: &'static str, finding: Finding) -> Self {
        Self { pool: pool.cloned(), check, finding, seconds: None }
    }
}

/// A provider does not time its own calls out.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late =
        |_| Err(ErrorKind::Unknown.error(format!("the cloud did not answer within {limit:?}")));
    tokio::time::timeout(limit, call).await.unwrap_or_else(late)
}

/// In whole seconds, such as `2m 30s`.
pub(crate) fn span(time: Duration) -> String {
    humantime::format_duration(Duration::from_secs(time.as_secs())).to_string()
}
