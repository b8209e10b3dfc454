//! Reads the secrets and files that each `[servers.NAME]` table refers to.

use fleetfit_config::{Config, ConfigError, ReadyWhen, ServerAddress, ServerConfig};
use fleetfit_core::{JobSpec, Name};
use fleetfit_files::{Checkpoint, Selection, Upload};
use fleetfit_tasks::{Address, Request, Sealer, Step, Warm};

use crate::kind::{Build, Kind};

/// Every server's task and job has this label, with the name of its kind.
const SERVER_LABEL: &str = "fleetfit/server";

/// One kind of server, with its secrets and files as they were when the settings were loaded.
pub struct Prepared {
    pub(crate) name: Name,
    /// The kind's settings. Its `build` is not set yet.
    pub(crate) kind: Kind,
    request: Request,
    secrets: Vec<(String, String)>,
    pub(crate) upload: Option<Upload>,
}

/// A key within the server's table, and what is wrong with it, worded to follow the key in a sentence.
type Problem = (String, String);

impl Prepared {
    /// Prepares every kind of server in the settings. This reads and packs files, so it can take a while.
    pub fn all(config: &Config) -> Result<Vec<Self>, ConfigError> {
        let one = |server: &ServerConfig| {
            Self::read(server, config).map_err(|(key, problem)| {
                config
                    .blame(format!("servers.{}.{key}", server.name).trim_end_matches('.'), &problem)
            })
        };
        config.servers.iter().map(one).collect()
    }

    fn read(server: &ServerConfig, config: &Config) -> Result<Self, Problem> {
        let (mut request, secrets) = (request_for(server), secrets_of(server, config)?);
        // The rules for a secret's name and value are those for any variable's.
        let mut trial = request.clone();
        trial.steps[0].variables.extend(secrets.clone());
        let checked = trial
            .check()
            .map_err(|it| it.message)
            .and(trial.job.validate().map_err(|it| it.message));
        checked.map_err(|cause| (String::new(), format!("is not valid: {cause}")))?;

        let upload = pack(server, config).map_err(|problem| ("copy".into(), problem))?;
        request.inputs_fingerprint = upload.as_ref().map(Upload::fingerprint).unwrap_or_default();
        let ServerConfig { ready, ready_timeout, idle_after, max_session, .. } = *server;
        let (pools, build, obstacle) = (server.pools.clone(), None, None);
        let kind = Kind {
            pools,
            ready,
            ready_timeout,
            idle_after,
            max_session,
            build,
            obstacle,
            team: server.job.team().clone(),
        };
        Ok(Self { name: server.name.clone(), kind, request, secrets, upload })
    }

    /// Seals the kind's secrets, and makes its build. The error says why the secrets cannot be sealed.
    pub(crate) fn build(&self, sealer: &Sealer) -> Result<Build, String> {
        let mut request = self.request.clone();
        request.prepare(self.secrets.clone(), sealer).map_err(|error| error.message)?;
        Ok(Build::new(request))
    }
}

fn request_for(server: &ServerConfig) -> Request {
    let (mut step, mut warm) = (Step::default(), Warm::default());
    (step.command, step.image) = (server.command.clone(), server.image.clone());
    step.variables = server.variables.clone().into_iter().collect();
    warm.waits_for_file = server.ready_when == ReadyWhen::File;
    warm.address = match &server.address {
        ServerAddress::Host(host) => Address::Fixed(host.clone()),
        ServerAddress::Private => Address::Own,
        _ => Address::Public,
    };
    let own = server.job.labels.iter().filter(|(key, _)| key != SERVER_LABEL).cloned();
    let labels = own.chain([(SERVER_LABEL.into(), server.name.clone())]).collect();
    let mut request = Request::new(JobSpec { labels, ..server.job.clone() }, vec![step]);
    (request.name, request.no_queue) = (server.name.clone(), true);
    (request.on_drain, request.warm) = (server.on_drain, Some(warm.into()));
    request
}

fn secrets_of(server: &ServerConfig, config: &Config) -> Result<Vec<(String, String)>, Problem> {
    if !server.secrets.is_empty() && config.etcd.is_some() && config.tasks.secret_file.is_none() {
        let problem = "needs tasks.secret_file, so that every replica seals them with the same key";
        return Err(("secrets".into(), problem.into()));
    }
    let read = server.secrets.iter().map(|(name, source)| {
        match fleetfit_text::read_secret(source.file.as_deref(), source.env.as_deref()) {
            Ok(value) => Ok((name.clone(), value)),
            Err(problem) => Err((format!("secrets.{}", name.escape_debug()), problem)),
        }
    });
    read.collect()
}

fn pack(server: &ServerConfig, config: &Config) -> Result<Option<Upload>, String> {
    if server.copy.is_empty() {
        return Ok(None);
    } else if config.etcd.is_some() && config.tasks.store.is_none() {
        return Err("needs tasks.store, so that every replica can reach the files".into());
    }
    let mut files = Selection::default();
    (files.copy, files.exclude) = (server.copy.clone(), server.exclude.clone());
    files.private_paths = config.private_paths();
    let upload = Upload::pack(&files, &Checkpoint::default());
    let upload = upload.map_err(|cause| format!("cannot be used: {cause}"))?;
    if upload.size > config.tasks.max_inputs {
        return Err(format!("comes to {} bytes, which is over tasks.max_inputs", upload.size));
    }
    upload
        .notes
        .iter()
        .for_each(|note| tracing::warn!(server = %server.name, ?note, "copying files"));
    Ok(Some(upload).filter(|upload| upload.size > 0))
}
