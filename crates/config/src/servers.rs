//! The `[servers.NAME]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{JobId, JobSpec, Name, Port, Quoted, Rules, limits};
use serde::Deserialize;

use crate::values::{Amounts, Count, Span};
use crate::{PoolConfig, Problem};

const MOST_READY: u32 = 10_000;
const NAME_BYTES: usize = 63;

/// One kind of server that the daemon keeps ready.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ServerConfig {
    pub name: Name,
    /// The program, and its arguments.
    pub command: Vec<String>,
    /// The resources, ports and team of each server's job. Its id and pool are placeholders.
    pub job: JobSpec,
    /// The pools that run these servers. A claim tries them in this order, unless it names its own pools.
    pub pools: Vec<Name>,
    /// How many unclaimed servers to keep in each pool.
    pub ready: u32,
    pub image: Option<String>,
    pub variables: BTreeMap<String, String>,
    /// The secret environment variables, each with where to read its value.
    pub secrets: BTreeMap<String, SecretSource>,
    pub copy: Vec<PathBuf>,
    pub exclude: Vec<String>,
    /// The number of the signal that a session is sent when its VM starts to drain.
    pub on_drain: Option<u8>,
    pub ready_when: ReadyWhen,
    /// A server that is not ready this long after its command started has failed.
    pub ready_timeout: Duration,
    /// A pool stops keeping servers ready once it has had no claim for this long.
    pub idle_after: Option<Duration>,
    /// A session is stopped this long after its claim.
    pub max_session: Option<Duration>,
    pub address: ServerAddress,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SecretSource {
    pub file: Option<PathBuf>,
    /// The variable in the daemon's environment that holds the secret.
    pub env: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ReadyWhen {
    /// The server is ready once it has bound all of its ports.
    #[default]
    Ports,
    /// The server is ready once it has created the file that `FLEETFIT_READY_FILE` names.
    File,
}

/// The address that a claim returns.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ServerAddress {
    Public,
    /// The address at which the daemon reaches the VM.
    Private,
    /// A name or an address of the daemon's own machine, for `local` pools.
    Host(Name),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ServerTable {
    command: Vec<String>,
    resources: Amounts,
    ports: Vec<String>,
    pools: Option<Vec<Name>>,
    ready: Option<Count<0>>,
    labels: BTreeMap<String, String>,
    selector: BTreeMap<String, String>,
    image: Option<String>,
    env: BTreeMap<String, String>,
    secrets: BTreeMap<String, SecretSource>,
    copy: Vec<PathBuf>,
    exclude: Vec<String>,
    on_drain: Option<String>,
    ready_when: ReadyWhen,
    ready_timeout: Option<Span>,
    idle_after: Option<Span>,
    max_session: Option<Span>,
    address: Option<Name>,
    team: Name,
}

/// Checks the name of a server or a team.
pub(crate) fn check_name(name: &str) -> Result<(), Problem> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let begins_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if name.len() > NAME_BYTES || !begins_well || !name.bytes().all(is_plain) {
        let rule = "must have a name of 1 to 63 ASCII letters, digits, '_' or '-', with a letter or a digit first";
        return Err(Problem::new("", rule));
    }
    Ok(())
}

impl ServerTable {
    pub(crate) fn resolve(self, name: &str, all: &[PoolConfig]) -> Result<ServerConfig, Problem> {
        check_name(name)?;
        let (job, pools) = (self.job(name)?, self.pools(all)?);
        self.check_texts(&job)?;
        pools.iter().try_for_each(|pool| self.check_pool(pool, &job))?;
        let ready = self.ready.as_ref().map_or(1, |count| count.0);
        if ready > MOST_READY {
            return Err(Problem::new("ready", format!("must be at most {MOST_READY}")));
        }
        let span = |key, given: Option<Span>| match given {
            Some(Span(span)) if span < Duration::from_secs(1) => {
                Err(Problem::new(key, "must be at least 1s"))
            }
            _ => Ok(given.map(|span| span.0)),
        };
        let signal = |text: &String| {
            let unknown =
                |remedy| Problem::new("on_drain", format!("is {}; {remedy}", Quoted(text)));
            fleetfit_text::signal_number(text).map_err(unknown)
        };
        Ok(ServerConfig {
            name: name.into(),
            address: self.address(&pools)?,
            pools: pools.iter().map(|pool| pool.spec.name.clone()).collect(),
            on_drain: self.on_drain.as_ref().map(signal).transpose()?,
            ready_timeout: span("ready_timeout", self.ready_timeout)?
                .unwrap_or(Duration::from_secs(300)),
            idle_after: span("idle_after", self.idle_after)?,
            max_session: span("max_session", self.max_session)?,
            command: self.command,
            job,
            ready,
            image: self.image,
            variables: self.env,
            secrets: self.secrets,
            copy: self.copy,
            exclude: self.exclude,
            ready_when: self.ready_when,
        })
    }

    fn job(&self, name: &str) -> Result<JobSpec, Problem> {
        if self.resources.0.is_empty() {
            return Err(Problem::new(
                "resources",
                "must say what one server needs, such as { cpu = 1 }",
            ));
        }
        let rules = Rules { selector: self.selector.iter().collect(), ..Rules::default() };
        let job = JobSpec {
            labels: self.labels.iter().collect(),
            rules: (!self.selector.is_empty()).then(|| Arc::new(rules)),
            ..JobSpec::new(JobId::new(name).expect("the name is short"), self.resources.0.clone())
        };
        if let Some(key) = self.labels.keys().find(|key| !limits::is_name(key)) {
            return Err(Problem::new(
                "labels",
                format!("has the key {}, which {}", Quoted(key), limits::NAME_RULE),
            ));
        }
        job.with_team(&self.team)
            .with_ports(&self.ports)
            .map_err(|cause| Problem::new("ports", format!("is not valid: {cause}")))
    }

    /// Finds the pools that the `pools` key names. Without that key, the server uses the pool called `default`, or else
    /// the only pool, as a job does.
    fn pools<'a>(&self, all: &'a [PoolConfig]) -> Result<Vec<&'a PoolConfig>, Problem> {
        let known = Vec::from_iter(all.iter().map(|pool| pool.spec.name.as_str())).join(", ");
        let problem =
            |text: String| Problem::new("pools", format!("{text}; the pools are {known}"));
        let find = |name: &str| all.iter().find(|pool| pool.spec.name == name);
        let Some(names) = self.pools.as_ref().filter(|names| !names.is_empty()) else {
            let usual = find("default").or(all.first().filter(|_| all.len() == 1));
            let usual = usual.filter(|_| self.pools.is_none());
            return Ok(vec![usual.ok_or_else(|| problem("must name at least one pool".into()))?]);
        };
        let one = |(at, name): (usize, &Name)| match find(name) {
            Some(_) if names[..at].contains(name) => Err(problem(format!("has {name} twice"))),
            found => {
                found.ok_or_else(|| problem(format!("has {}, which is no pool", Quoted(name))))
            }
        };
        names.iter().enumerate().map(one).collect()
    }

    fn check_texts(&self, job: &JobSpec) -> Result<(), Problem> {
        if self.command.first().is_none_or(String::is_empty) {
            let example = r#"["./server", "--port", "$(FLEETFIT_PORT_GAME)"]"#;
            return Err(Problem::new(
                "command",
                format!("must list the program and its arguments, as in {example}"),
            ));
        }
        let is_known = |mark: &str| {
            job.ports()
                .any(|port| format!("FLEETFIT_PORT_{mark}") == Port::variable_for(&port.name))
        };
        let texts = self
            .command
            .iter()
            .map(|it| ("command", it))
            .chain(self.env.values().map(|it| ("env", it)));
        for (key, text) in texts {
            let mut marks =
                text.split("$(FLEETFIT_PORT_").skip(1).filter_map(|it| it.split_once(')'));
            if let Some((mark, _)) = marks.find(|(mark, _)| !is_known(mark)) {
                let mark = Quoted(&format!("$(FLEETFIT_PORT_{mark})")).to_string();
                return Err(Problem::new(
                    key,
                    format!(
                        "has {mark}, but ports has no such name; write the name in capitals there"
                    ),
                ));
            }
        }
        if let Some(name) =
            self.env.keys().find(|name| name.strip_prefix("FLEETFIT_PORT_").is_some_and(is_known))
        {
            return Err(Problem::new(
                format!("env.{name}"),
                "is set by the daemon; choose numbers with the pool's key ports",
            ));
        }
        for (name, source) in &self.secrets {
            let key = format!("secrets.{}", name.escape_debug());
            if source.file.is_some() == source.env.is_some() {
                return Err(Problem::new(key, "needs either file or env"));
            } else if self.env.contains_key(name) {
                return Err(Problem::new(key, "is in env too; give it only once"));
            }
        }
        Ok(())
    }

    fn check_pool(&self, pool: &PoolConfig, job: &JobSpec) -> Result<(), Problem> {
        let (name, range) = (&pool.spec.name, pool.spec.launching.ports);
        let (key, problem) = if pool.ssh.is_none() && !pool.provider.is_local() {
            (
                "pools",
                format!(
                    "has {name}, which cannot run commands; it needs real VMs and [pools.{name}.ssh], or the provider local"
                ),
            )
        } else if !pool.spec.vm_types.iter().any(|vm_type| vm_type.suits(job)) {
            let with = if self.selector.is_empty() { "" } else { " that the selector allows" };
            (
                "resources",
                format!("is {}, which fits no VM type of the pool {name}{with}", job.resources),
            )
        } else if self.ports.len() > range.size() {
            ("ports", format!("has more ports than the pool {name}, with its range {range}"))
        } else {
            return Ok(());
        };
        Err(Problem::new(key, problem))
    }

    fn address(&self, pools: &[&PoolConfig]) -> Result<ServerAddress, Problem> {
        let is_host = |text: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-".contains(&byte);
            text.parse::<std::net::IpAddr>().is_ok()
                || text == "localhost"
                // A dot is required, or a mistyped "private" would pass for a host name.
                || text.len() <= 253 && text.contains('.') && text.bytes().all(is_plain)
        };
        match self.address.as_deref().map(str::trim) {
            None | Some("public") => Ok(ServerAddress::Public),
            Some("private") => Ok(ServerAddress::Private),
            Some(host) if is_host(host) && pools.iter().all(|pool| pool.provider.is_local()) => {
                Ok(ServerAddress::Host(host.into()))
            }
            Some(other) => Err(Problem::new(
                "address",
                format!(
                    "is {}; it must be \"public\" or \"private\", or if every pool is local, this machine's full name or its address",
                    Quoted(other)
                ),
            )),
        }
    }
}
