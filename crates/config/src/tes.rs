//! The `[tes]` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use fleetfit_core::{Name, Quoted};
use serde::Deserialize;

use crate::tasks::{Bucket, check_endpoint};
use crate::{Problem, TaskStore};

/// Where the tasks of workflow engines may read their inputs and write their outputs.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TesSettings {
    /// The folders on the daemon's machine that tasks may use.
    pub local_roots: Vec<PathBuf>,
    /// The buckets that tasks may use, each with a prefix that may be empty. None is a [`TaskStore::Folder`].
    pub buckets: Vec<TaskStore>,
    /// If true, an output that a task did not create is only noted, and does not fail the task.
    pub optional_outputs: bool,
    /// The folders and buckets of each team that has any. `local_roots` and `buckets` are for tasks with no team.
    pub teams: BTreeMap<Name, (Vec<PathBuf>, Vec<TaskStore>)>,
}

/// A `[teams.NAME.tes]` table: the folders and buckets that the team's tasks may use.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PlacesTable {
    local_roots: Vec<PathBuf>,
    buckets: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TesTable {
    local_roots: Vec<PathBuf>,
    buckets: Vec<String>,
    s3_endpoint: Option<String>,
    s3_region: Option<String>,
    gs_endpoint: Option<String>,
    gs_credentials_file: Option<PathBuf>,
    optional_outputs: bool,
}

impl TesTable {
    pub(crate) fn resolve(
        self,
        teams: BTreeMap<Name, PlacesTable>,
    ) -> Result<TesSettings, Problem> {
        let endpoints = check_endpoint("s3_endpoint", &self.s3_endpoint)
            .and(check_endpoint("gs_endpoint", &self.gs_endpoint));
        let buckets = endpoints.and(self.buckets(&self.buckets)).map_err(|it| it.within("tes"))?;
        let teams = teams.into_iter().map(|(team, own)| {
            let buckets =
                self.buckets(&own.buckets).map_err(|it| it.within(&format!("teams.{team}.tes")))?;
            Ok((team, (own.local_roots, buckets)))
        });
        let teams = teams.collect::<Result<_, _>>()?;
        Ok(TesSettings {
            local_roots: self.local_roots,
            buckets,
            optional_outputs: self.optional_outputs,
            teams,
        })
    }

    fn buckets(&self, urls: &[String]) -> Result<Vec<TaskStore>, Problem> {
        urls.iter().map(|url| self.bucket(url.trim())).collect()
    }

    fn bucket(&self, url: &str) -> Result<TaskStore, Problem> {
        match url.split_once("://").and_then(|(scheme, path)| Some((scheme, Bucket::at(path)?))) {
            Some(("s3", bucket)) => {
                let (endpoint, region) = (self.s3_endpoint.clone(), self.s3_region.clone());
                Ok(TaskStore::S3(Bucket { endpoint, region, ..bucket }))
            }
            Some(("gs", bucket)) => {
                let (endpoint, credentials_file) =
                    (self.gs_endpoint.clone(), self.gs_credentials_file.clone());
                Ok(TaskStore::Google(Bucket { endpoint, credentials_file, ..bucket }))
            }
            _ => Err(Problem::new(
                "buckets",
                format!(
                    "has {}; each must be s3://BUCKET/PREFIX or gs://BUCKET/PREFIX, with only letters, digits, '.', '_' and '-' in those names",
                    Quoted(url)
                ),
            )),
        }
    }
}
