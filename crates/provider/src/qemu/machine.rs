//! One VM's directory, and the lock file in it that shows whether the VM is alive.
//!
//! The lock is taken before QEMU starts, and the locked file becomes QEMU's standard input. So the lock is never free
//! while the process exists. The kernel frees it however the process ends, even by a reboot of the host.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use fleetfit_core::Name;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{blocking, if_present, process};
use crate::Scope;

const LOCK: &str = "lock";
const RECORD: &str = "vm.json";
/// The file that holds the VM's address, once the guest has accepted a connection there.
pub(super) const READY: &str = "ready";
pub(super) const MONITOR: &str = "monitor";
pub(super) const CONSOLE: &str = "console.log";
pub(super) const LOG: &str = "qemu.log";
/// The folder that the guest sees as cloud-init's seed disk.
pub(super) const SEED: &str = "seed";
/// QEMU's pid file, which is only for people. This code never reads it, because a process id can be reused.
pub(super) const PID: &str = "qemu.pid";

const PREFIX: &str = "qemu-";
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub(super) struct Machine {
    /// The provider id, which is also the directory's name.
    pub(super) id: Name,
    pub(super) dir: PathBuf,
}

/// Says which fleet, pool and VM a directory belongs to. It is written before QEMU starts, and never changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    pub(super) scope: Scope,
    pub(super) vm_id: Name,
}

impl Machine {
    /// Creates a VM's directory, and returns it with its lock file. The VM counts as alive for as long as that file, or
    /// a copy of it, is open.
    pub(super) fn create(root: &Path, record: &Record) -> io::Result<(Self, File)> {
        // The directories are private, because whoever can reach a monitor can make QEMU read and write our files.
        DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        let _turn = take_turn(root)?;
        let id = format!("{PREFIX}{:016x}", rand::random::<u64>());
        let dir = root.join(&id);
        DirBuilder::new().mode(0o700).create(&dir)?;
        let lock = File::create_new(dir.join(LOCK))?;
        lock.lock()?;
        fs::write(dir.join(RECORD), serde_json::to_vec(record)?)?;
        Ok((Self { id: id.into(), dir }, lock))
    }

    /// The machine with this provider id. `None` if `create` could not have made the id, so that no other
    /// path is ever removed.
    pub(super) fn named(root: &Path, id: &str) -> Option<Self> {
        let digits = id.strip_prefix(PREFIX)?;
        (digits.len() == 16 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
            .then(|| Self { id: id.into(), dir: root.join(id) })
    }

    pub(super) fn write_seed(&self, vm_id: &str, user_data: &str) -> io::Result<()> {
        let seed = self.dir.join(SEED);
        fs::create_dir(&seed)?;
        fs::write(
            seed.join("meta-data"),
            format!("instance-id: {vm_id}\nlocal-hostname: {vm_id}\n"),
        )?;
        fs::write(seed.join("user-data"), user_data)
    }

    pub(super) fn record(&self) -> io::Result<Option<Record>> {
        let Some(json) = if_present(fs::read(self.dir.join(RECORD)))? else { return Ok(None) };
        let damaged = |cause| io::Error::other(format!("{}/{RECORD} is damaged: {cause}", self.id));
        serde_json::from_slice(&json).map_err(damaged)
    }

    pub(super) fn is_alive(&self) -> io::Result<bool> {
        let Some(lock) = if_present(File::open(self.dir.join(LOCK)))? else { return Ok(false) };
        // Take a shared lock, so that two concurrent checks do not mistake each other for the VM.
        match lock.try_lock_shared() {
            Ok(()) => Ok(false),
            Err(TryLockError::WouldBlock) => Ok(true),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
    }

    /// Kills the VM's process and then removes its files. The files go last, because they are the only
    /// way to find the process.
    pub(super) async fn destroy(&self) -> io::Result<()> {
        let deadline = Instant::now() + EXIT_TIMEOUT;
        let attempt = |machine: &Self| {
            if machine.is_alive()? {
                return process::kill_readers(&machine.dir.join(LOCK)).map(|()| false);
            }
            machine.remove().map(|()| true)
        };
        while !self.blocking(attempt).await? {
            if Instant::now() > deadline {
                let problem = format!("its process is still there after {EXIT_TIMEOUT:?}");
                return Err(io::Error::other(format!("{problem}; is it another user's?")));
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        if_present(fs::remove_dir_all(&self.dir)).map(drop)
    }

    /// The end of one of the VM's logs. Empty if the log cannot be read.
    pub(super) fn tail(&self, log: &str, bytes: u64) -> String {
        let read = || {
            let file = File::open(self.dir.join(log))?;
            let length = file.metadata()?.len();
            let mut tail = vec![0; length.min(bytes) as usize];
            file.read_exact_at(&mut tail, length.saturating_sub(bytes)).map(|()| tail)
        };
        String::from_utf8_lossy(&read().unwrap_or_default()).trim().into()
    }

    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let machine = self.clone();
        blocking(move || work(&machine)).await
    }
}

/// Locks the folder that holds all the VMs. This keeps a listing from seeing a new VM's directory before it is locked,
/// and removing it as dead.
pub(super) fn take_turn(root: &Path) -> io::Result<File> {
    let turn = File::open(root)?;
    turn.lock()?;
    Ok(turn)
}

/// Checks that `create` could work, as far as that is possible without creating anything.
pub(super) fn check_writable(root: &Path) -> io::Result<()> {
    use rustix::fs::{Access, access};
    let nearest = root.ancestors().find(|path| path.exists()).unwrap_or(root);
    // The added dot makes the check fail for anything that is not a directory.
    access(nearest.join("."), Access::WRITE_OK | Access::EXEC_OK)
        .map_err(|cause| io::Error::other(format!("cannot keep VMs under {nearest:?}: {cause}")))
}
