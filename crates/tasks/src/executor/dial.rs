//! Starts the agent on a VM: over ssh, or as a process of this machine for a `local` pool.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use fleetfit_agent::program;
use fleetfit_agent::ssh::{Key, Route};
use fleetfit_config::{PoolConfig, RegistryConfig};
use fleetfit_core::{Name, Timestamp, Vm};
use fleetfit_provider::local::Local;
use fleetfit_provider::{Provider, Scope, Ssh};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::time::timeout;

/// The timeout for one try to log in and receive the agent's greeting.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);

static PROGRAM: LazyLock<String> =
    LazyLock::new(|| program::calling("from fleetfit_agent import session\nsession.serve()"));

/// The agent's standard output and input, after its greeting. Dropping them ends the session.
pub type Pipes = (Box<dyn AsyncRead + Send + Unpin>, Box<dyn AsyncWrite + Send + Unpin>);

#[async_trait::async_trait]
pub trait Dial: Send + Sync + 'static {
    /// Checks that a pool's VMs can run commands. The error says how to set the pool up.
    fn check(&self, pool: &Name) -> Result<(), String>;

    async fn dial(&self, vm: &Vm) -> Result<Pipes, String>;

    /// The address at which the public reaches a VM. `None` if it has none.
    async fn public_address(&self, vm: &Vm) -> Result<Option<Name>, String> {
        Ok(Some(vm.address.clone()))
    }

    /// The pool's login for a registry of images, if it has one.
    fn registry(&self, _pool: &Name) -> Option<RegistryConfig> {
        None
    }

    /// Whether the pool's cloud is answering. If it is not, an unreachable VM may only mean that the daemon is cut off.
    fn is_online(&self, pool: &Name) -> bool;
}

/// How the daemon reaches one pool's VMs.
#[derive(Clone)]
pub struct Access {
    way: Way,
    provider: Arc<dyn Provider>,
    registry: Option<RegistryConfig>,
}

#[derive(Clone)]
enum Way {
    Local(Local),
    /// Over ssh. The `OnceLock` is set once the ssh client has been tried and found to work.
    Ssh(Arc<Ssh>, Route, Arc<std::sync::OnceLock<()>>),
}

impl Access {
    /// `None` for a pool that cannot run commands.
    pub fn new(pool: &PoolConfig, provider: &Arc<dyn Provider>) -> Option<Self> {
        let route =
            pool.ssh.as_ref().map(|ssh| Route::new(ssh.jump.clone(), ssh.config_file.clone()));
        let ssh =
            provider.ssh().zip(route).map(|(ssh, route)| Way::Ssh(ssh, route, Arc::default()));
        ssh.or(provider.local().map(Way::Local)).map(|way| Self {
            way,
            provider: provider.clone(),
            registry: pool.registry.clone(),
        })
    }
}

pub struct Dialler {
    fleet_id: Name,
    pools: Mutex<BTreeMap<Name, Access>>,
    is_online: Box<dyn Fn(&Name) -> bool + Send + Sync>,
}

impl Dialler {
    pub fn new(fleet_id: Name, is_online: impl Fn(&Name) -> bool + Send + Sync + 'static) -> Self {
        Self { fleet_id, pools: Mutex::default(), is_online: Box::new(is_online) }
    }

    /// Replaces the pools' settings. Connections that are already open stay open.
    pub fn set_pools(&self, pools: BTreeMap<Name, Access>) {
        *self.pools.lock() = pools;
    }

    fn access(&self, pool: &Name) -> Result<Access, String> {
        self.pools.lock().get(pool).cloned().ok_or_else(|| {
            format!(
                "pool \"{pool}\" cannot run commands; it needs real VMs, and [pools.{pool}.ssh] in the daemon's settings, \
                 which `fleetfit init` writes; to try tasks on this machine, start with `fleetfit init local`"
            )
        })
    }

    /// The command that starts the agent on a VM, and its ssh key if it has one. Keep the key until ssh has logged in.
    fn command(&self, vm: &Vm) -> Result<(Command, Option<Key>), String> {
        let words = program::command_for(&PROGRAM);
        match self.access(&vm.pool)?.way {
            Way::Local(local) => {
                let folder = vm.provider_id().cloned().unwrap_or_default();
                let mut command = local
                    .command(&folder, &words[0])
                    .map_err(|it| format!("cannot run python3: {it}"))?;
                command.args(&words[1..]);
                Ok((command, None))
            }
            Way::Ssh(ssh, route, _) => {
                // The VM checks the certificate against its own clock, so use the wall clock and not the engine's.
                let now =
                    Timestamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                let (key, id) = (Key::new()?, vm.id.to_string());
                let grant = ssh.grant(&self.fleet_id, vm.id, key.public(), "tasks", now)?;
                key.certify(&grant.certificate, &id, &grant.host_key)?;
                let (host, port) = ssh.host_and_port(&vm.address);
                let words =
                    Vec::from_iter(["exec".into()].into_iter().chain(words.map(Into::into)));
                let mut command = Command::from(key.ssh(
                    &route,
                    &id,
                    (ssh.user(), host, port.into()),
                    &["-T"],
                    &words,
                ));
                // ssh gets its own process group, so that Ctrl-C at the daemon's terminal does not reach it.
                command.process_group(0).kill_on_drop(true);
                Ok((command, Some(key)))
            }
        }
    }
}

#[async_trait::async_trait]
impl Dial for Dialler {
    fn check(&self, pool: &Name) -> Result<(), String> {
        if let Way::Ssh(_, route, works) = self.access(pool)?.way
            && works.get().is_none()
        {
            route.check().map_err(|why| {
                format!("the daemon cannot reach the VMs of pool \"{pool}\": {why}")
            })?;
            _ = works.set(());
        }
        Ok(())
    }

    async fn dial(&self, vm: &Vm) -> Result<Pipes, String> {
        let (mut command, _key) = self.command(vm)?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().map_err(|cause| format!("cannot start its agent: {cause}"))?;
        let (mut to, mut errors) =
            (child.stdin.take().expect("a pipe"), child.stderr.take().expect("a pipe"));
        let (mut from, mut complaints) =
            (BufReader::new(child.stdout.take().expect("a pipe")), Vec::new());
        let greet = async {
            tokio::join!(to.write_all(PROGRAM.as_bytes()), program::hear_greeting(&mut from)).1
        };
        let note_complaints = async {
            program::hear_complaints(&mut errors, &mut complaints).await;
            std::future::pending().await
        };
        let greeted = timeout(LOGIN_TIMEOUT, async {
            tokio::select! {
                greeted = greet => greeted,
                never = note_complaints => never,
            }
        });
        let greeted = greeted.await.map_err(|_| format!("no answer for {LOGIN_TIMEOUT:?}"))?;
        if greeted.is_none() {
            _ = timeout(
                Duration::from_millis(200),
                program::hear_complaints(&mut errors, &mut complaints),
            )
            .await;
            return Err(program::summary(&String::from_utf8_lossy(&complaints)));
        }
        let vm = vm.id;
        tokio::spawn(async move {
            complaints.clear();
            program::hear_complaints(&mut errors, &mut complaints).await;
            if !complaints.is_empty() {
                let said = program::summary(&String::from_utf8_lossy(&complaints));
                tracing::warn!(%vm, ?said, "the connection for tasks has ended");
            }
        });
        Ok((Box::new(Owning(from, child)), Box::new(to)))
    }

    async fn public_address(&self, vm: &Vm) -> Result<Option<Name>, String> {
        let scope = Scope { fleet_id: self.fleet_id.clone(), pool: vm.pool.clone() };
        self.access(&vm.pool)?
            .provider
            .public_address(&scope, vm)
            .await
            .map_err(|error| error.message)
    }

    fn registry(&self, pool: &Name) -> Option<RegistryConfig> {
        self.access(pool).ok()?.registry
    }

    fn is_online(&self, pool: &Name) -> bool {
        (self.is_online)(pool)
    }
}

/// A reader of a process's output that also owns the process. Dropping the reader therefore kills an ssh that hangs.
struct Owning<R>(R, #[expect(dead_code, reason = "it is only dropped")] tokio::process::Child);

impl<R: AsyncRead + Unpin> AsyncRead for Owning<R> {
    fn poll_read(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
        buffer: &mut tokio::io::ReadBuf<'_>,
    ) -> std::task::Poll<std::io::Result<()>> {
        std::pin::Pin::new(&mut self.0).poll_read(context, buffer)
    }
}
