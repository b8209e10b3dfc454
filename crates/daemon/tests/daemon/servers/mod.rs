//! Game servers on the real engine, executor and reconciler, with the models of VMs that tasks are tested on.

mod chaos;
mod day;
mod scenes;

use std::time::Duration;

use fleetfit_config::{Config, Flags};
use fleetfit_servers::{ClaimRequest, Error, LaneStatus, Prepared, Servers, Session};
use fleetfit_tasks::Sealer;

use crate::tasks::Site;
use crate::tasks::machines::Run;
use crate::world::*;

/// The settings are only checked against this pool. The servers run in the world's own.
const POOL: &str = "[pools.default]
    provider.kind = 'local'
    vm_types = [{ name = 'any', capacity = { cpu = 8, memory = '32Gi', gpu = 1 } }]";
const FOR_EVER: u64 = 10_000_000;

/// What an unclaimed server does, in seconds after its start. Its exit code tells builds apart.
#[derive(Clone, Copy, Debug)]
struct Build {
    ready_after: u64,
    ends_after: u64,
    exit_code: u64,
    /// In bytes a second.
    log_rate: u64,
}

const SOUND: Build = Build { ready_after: 5, ends_after: FOR_EVER, exit_code: 0, log_rate: 1 };
const NEWER: Build = Build { exit_code: 1, ..SOUND };
const CRASHES: Build = Build { ends_after: 2, exit_code: 2, ..SOUND };
const CRASHES_ONCE_READY: Build = Build { ends_after: 7, exit_code: 3, ..SOUND };
const NEVER_READY: Build = Build { ready_after: FOR_EVER + 1, exit_code: 4, ..SOUND };

impl Build {
    /// The table of a kind of server. `more` has any further keys.
    fn table(self, name: &str, more: &str) -> String {
        let Self { ready_after, ends_after, exit_code, log_rate } = self;
        let resources = if more.contains("resources") { "" } else { "resources.cpu = 1" };
        format!(
            "[servers.{name}]
             command = ['{ends_after}', '{exit_code}', '{log_rate}', '0']
             env.READY_AFTER = '{ready_after}'
             ports = ['game/udp']
             {resources}
             {more}\n"
        )
    }
}

/// A claim of the kind `arena`, for a match that lasts this long.
fn claim(request_id: &str, seconds: u64) -> ClaimRequest {
    let mut request = ClaimRequest::default();
    (request.server, request.request_id) = ("arena".into(), request_id.into());
    request.payload = format!("{seconds} {request_id}").into();
    request
}

fn patient(mut request: ClaimRequest, wait: Duration) -> ClaimRequest {
    request.wait = wait;
    request
}

struct Arcade {
    site: Site,
    /// `None` until the daemon has started.
    servers: Option<Servers>,
}

impl Arcade {
    async fn new(seed: u64) -> Self {
        Self { site: Site::new(seed).await, servers: None }
    }

    /// With the kind `arena`, once its servers are ready.
    async fn warm(more: &str) -> Self {
        let mut arcade = Self::new(0).await;
        arcade.warm_up(more).await;
        arcade
    }

    async fn warm_up(&mut self, more: &str) {
        self.write_settings(&SOUND.table("arena", more));
        self.restart().await;
        wait(120).await;
    }

    fn write_settings(&mut self, tables: &str) {
        let mut flags = Flags::default();
        flags.text = format!("{POOL}\n{tables}").leak();
        self.site.config.servers = Config::load_with(&flags, std::iter::empty()).unwrap().servers;
    }

    async fn restart(&mut self) {
        self.site.restart().await;
        self.reload().await;
    }

    async fn reload(&mut self) {
        let (tasks, Site { world, config, .. }) = (self.site.tasks().clone(), &mut self.site);
        let (kinds, node) = (Prepared::all(config).unwrap().into(), world.node.as_mut().unwrap());
        self.servers =
            Some(node.configure_servers(&tasks, kinds, &Sealer::new(config)).await.unwrap());
    }

    async fn roll_out(&mut self, build: Build, more: &str) {
        self.write_settings(&build.table("arena", more));
        self.reload().await;
    }

    fn servers(&self) -> &Servers {
        self.servers.as_ref().unwrap()
    }

    async fn claim(&self, request: ClaimRequest) -> Result<Session, Error> {
        self.servers().claim(request).await
    }

    async fn status(&self) -> LaneStatus {
        self.servers().list(("".into(), "arena".into()), 0).await.unwrap().0.remove(0)
    }

    /// Looks at what a session's VM knows of it.
    fn run_of<T>(&self, session: &Session, look: impl FnOnce(&mut Run) -> T) -> T {
        let mut machines = self.site.machines.lock();
        look(machines.runs.values_mut().find(|run| run.id.0 == *session.task_id).unwrap())
    }

    fn is_running(&self, session: &Session) -> bool {
        self.run_of(session, |run| run.is_running())
    }

    /// How many servers of a build run unclaimed, by their VMs' own account.
    fn unclaimed(&self, build: Build) -> usize {
        let machines = self.site.machines.lock();
        let runs = machines.runs.values().filter(|run| run.is_running() && run.payload.is_none());
        runs.filter(|run| {
            run.command.exit_code == build.exit_code && machines.provider_id(run.vm).is_some()
        })
        .count()
    }

    fn starts(&self) -> usize {
        self.site.machines.lock().runs.len()
    }

    fn vms(&self) -> usize {
        self.site.world.instances().len()
    }

    fn check(&self) {
        assert_eq!(self.site.machines.lock().violations, [""; 0]);
        assert_eq!(self.site.world.outside.record.lock().violations, [""; 0]);
    }
}
