//! VMs that are folders on this machine, for trying fleetfit and for tests.
//!
//! A VM's folder is the home directory of its jobs. Nothing runs for a VM that has no job. Nothing is kept in memory
//! either, so after a restart an ordinary listing finds the VMs again.

mod processes;
mod settings;

use std::fs;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fleetfit_core::VmType;
use rustix::fs::{Access, access};
use tokio::process::Command;

use crate::{
    ErrorKind, Instance, InstanceState, LaunchRequest, Provider, Result, Scope, fingerprint,
};
pub use settings::LocalSettings;

const ADDRESS: &str = "127.0.0.1";
/// The `PATH` that a login on a stock cloud image has.
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// A script that removes a stubborn VM folder. A job can leave read-only folders, and a container can leave files that
/// belong to other users.
const REMOVE: &str = r#"chmod -R u+rwX "$1"; rm -rf "$1" || podman unshare rm -rf "$1""#;
/// A script that removes a VM's containers when the daemon runs as root, whose containers are stored outside the VM's
/// folder. A job that has a container leaves a file called `container` in its own folder.
const REMOVE_CONTAINERS: &str = r#"for mark in "$1"/.fleetfit/*/container; do
    [ ! -e "$mark" ] || podman rm --force --time=0 "$(basename "${mark%/*}")"
done"#;

#[derive(Clone, Debug)]
pub struct Local {
    dir: PathBuf,
}

impl Local {
    /// Creates a provider that keeps its VMs in the settings' `dir`, or else in `usual_dir`. This touches no files: the
    /// first launch creates the folder.
    pub fn new(settings: &LocalSettings, usual_dir: &Path) -> Result<Self> {
        if cfg!(not(target_os = "linux")) {
            return Err(ErrorKind::Invalid.error("the local provider needs a Linux host"));
        }
        let dir = std::path::absolute(settings.dir.as_deref().unwrap_or(usual_dir));
        let dir =
            dir.map_err(|cause| ErrorKind::Invalid.error(format!("cannot resolve dir: {cause}")))?;
        Ok(Self { dir })
    }

    /// Builds a command that runs a program on a VM. It runs as this user, with none of this process's environment.
    pub fn command(&self, provider_id: &str, program: &str) -> io::Result<Command> {
        let folder = fs::canonicalize(self.dir.join(provider_id))?;
        let mut command = Command::new(find_program(program)?);
        command.env_clear().env("PATH", PATH).env("LANG", "C.UTF-8").env("SHELL", "/bin/sh");
        command.env("HOME", &folder).env(processes::MARK, &folder).current_dir(&folder);
        command.envs(user_name().iter().flat_map(|name| [("USER", name), ("LOGNAME", name)]));
        // Its own process group keeps a Ctrl-C at the daemon's terminal from reaching the program.
        command.process_group(0);
        Ok(command)
    }

    /// Runs file work on a blocking thread, away from those that serve callers. Once begun, the work is
    /// never cancelled.
    async fn blocking<T: Send + 'static>(
        &self,
        doing: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let dir = self.dir.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&dir)).await;
        outcome
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|cause| format!("cannot {doing} in {:?}: {cause}", self.dir))
    }
}

#[async_trait::async_trait]
impl Provider for Local {
    async fn launch(&self, request: &LaunchRequest) -> Result<Instance> {
        let vm = instance(&request.vm_id.to_string(), &request.scope);
        let name = vm.provider_id.clone();
        let make = move |dir: &Path| {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(dir.join(&*name))
        };
        self.blocking("make a VM's folder", make)
            .await
            .map_err(|it| ErrorKind::Invalid.error(it))?;
        Ok(vm)
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Instance>> {
        let names = |dir: &Path| match fs::read_dir(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name())).collect(),
        };
        let names = self
            .blocking("list the VMs", names)
            .await
            .map_err(|it| ErrorKind::Unknown.error(it))?;
        let suffix = suffix(scope);
        Ok(names
            .iter()
            .filter_map(|it| Some(instance(it.to_str()?.strip_suffix(&suffix)?, scope)))
            .collect())
    }

    async fn terminate(&self, scope: &Scope, vm_id: &str, provider_id: &str) -> Result<()> {
        let name = instance(vm_id, scope).provider_id;
        if name != provider_id || name.contains('/') {
            return Ok(());
        }
        let destroy = move |dir: &Path| destroy(&dir.join(&*name));
        self.blocking("stop a VM", destroy).await.map_err(|it| ErrorKind::Unknown.error(it))
    }

    async fn check(&self, _scope: &Scope, _vm_types: &[Arc<VmType>]) -> Result<()> {
        let is_writable = |dir: &Path| {
            let nearest = dir.ancestors().find(|path| path.exists()).unwrap_or(dir);
            // The added dot makes the check fail for anything that is not a directory.
            Ok(access(nearest.join("."), Access::WRITE_OK | Access::EXEC_OK)?)
        };
        self.blocking("keep VMs", is_writable).await.map_err(|it| ErrorKind::Invalid.error(it))?;
        let no_python =
            |_| ErrorKind::Invalid.error("commands need python3 on this machine; install it");
        find_program("python3").map(drop).map_err(no_python)
    }

    fn is_idempotent(&self) -> bool {
        true
    }

    fn local(&self) -> Option<Local> {
        Some(self.clone())
    }
}

/// The suffix of the folder names of a scope's VMs. Creating a folder thus marks it with its scope in the same step.
fn suffix(scope: &Scope) -> String {
    let scope = [("fleet", scope.fleet_id.as_bytes()), ("pool", scope.pool.as_bytes())];
    format!(".{:012x}", fingerprint(scope) >> 16)
}

fn instance(vm_id: &str, scope: &Scope) -> Instance {
    let provider_id = format!("{vm_id}{}", suffix(scope)).into();
    Instance {
        vm_id: vm_id.into(),
        provider_id,
        state: InstanceState::Running,
        address: ADDRESS.into(),
    }
}

fn destroy(folder: &Path) -> io::Result<()> {
    let (dir, name) = (folder.parent().unwrap_or(folder), folder.file_name().unwrap_or_default());
    // Resolve only the parent: someone may have removed the VM's folder while its processes still run.
    let folder = fs::canonicalize(dir).unwrap_or(dir.into()).join(name);
    processes::kill_all(&folder)?;
    let shell = |script| {
        std::process::Command::new("/bin/sh").args(["-c", script, "-"]).arg(&folder).output()
    };
    if rustix::process::getuid().is_root() {
        shell(REMOVE_CONTAINERS)?;
    }
    if fs::remove_dir_all(&folder).is_err() && folder.exists() {
        let said = shell(REMOVE)?.stderr;
        if folder.exists() {
            return Err(io::Error::other(String::from_utf8_lossy(&said)));
        }
    }
    Ok(())
}

/// Finds a program on the VM's `PATH`, and then on the daemon's, which may be the only one that has Python.
fn find_program(name: &str) -> io::Result<PathBuf> {
    let own = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(PATH)
        .chain(std::env::split_paths(&own))
        .filter(|it| it.is_absolute());
    let mut paths = folders.map(|folder| folder.join(name));
    paths
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
        .ok_or(io::ErrorKind::NotFound.into())
}

fn user_name() -> Option<String> {
    let (users, uid) =
        (fs::read_to_string("/etc/passwd").ok()?, rustix::process::getuid().as_raw().to_string());
    let own = users.lines().find(|line| line.split(':').nth(2) == Some(&uid))?;
    own.split(':').next().map(Into::into)
}
