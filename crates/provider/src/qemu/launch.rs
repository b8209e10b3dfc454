//! Starts QEMU. A crash at any step leaves either a locked directory, which is listed and can be terminated, or an
//! unlocked one, which the next listing removes.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use fleetfit_core::Name;
use rustix::io::Errno;
use tokio::process::{Child, Command};

use super::arguments::{Size, arguments, check_files};
use super::machine::{LOG, Machine, Record};
use super::monitor::Monitor;
use super::{Qemu, blocking, overlays};
use crate::{Error, ErrorKind, Instance, InstanceState, LaunchRequest, Result};

/// How much of the end of QEMU's log is quoted when it fails to start. This must fit in an error's message.
const TAIL_BYTES: u64 = 800;

impl Qemu {
    /// Starts a VM, and waits until QEMU has accepted its options, so that a mistake in them fails this call.
    pub(super) async fn start(&self, request: &LaunchRequest) -> Result<Instance> {
        let size = Size::of(&request.vm_type)?;
        let kvm = self.uses_kvm().await?;
        let (settings, root, vm_id) = (self.settings.clone(), self.dir.clone(), request.vm_id);
        let record = Record { scope: request.scope.clone(), vm_id: vm_id.to_string().into() };
        let user_data = self.ssh.as_ref().map(|ssh| ssh.user_data(request));
        let overlays = self.overlays;
        let prepared = blocking(move || {
            check_files(&settings)?;
            let arguments = arguments(&settings, vm_id, size, kvm, user_data.is_some())?;
            let (machine, lock) = Machine::create(&root, &record)?;
            let seeded = user_data.map_or(Ok(()), |data| machine.write_seed(&record.vm_id, &data));
            let child = seeded.and_then(|()| {
                let allowance =
                    settings.image.map(|image| overlays.allow(&machine, &image)).transpose()?;
                let child = spawn(&settings.binary, arguments, &machine, &lock)?;
                allowance
                    .map_or(Ok(()), |bytes| overlays::enforce(child.id(), bytes))
                    .map(|()| child)
            });
            Ok((machine, lock, child))
        });
        let (machine, lock, child) = prepared.await.map_err(|e| refused("prepare a VM", &e))?;

        let failure = match child {
            Err(cause) => refused(&format!("start {:?}", self.settings.binary), &cause),
            Ok(mut child) => tokio::select! {
                address = forwarded(&machine) => {
                    let (vm_id, state) = (vm_id.to_string().into(), InstanceState::Starting);
                    // Dropping the child leaves it running, and has tokio reap it when it ends.
                    return Ok(Instance { vm_id, provider_id: machine.id.clone(), state, address });
                }
                _ = child.wait() => exited(&machine.tail(LOG, TAIL_BYTES)),
            },
        };
        // The lock was held up to here, so that no listing could remove the log before it was read.
        drop(lock);
        match machine.destroy().await {
            Ok(()) => Err(failure),
            Err(cause) => Err(ErrorKind::Unknown.error(format!("{failure}; and then: {cause}"))),
        }
    }
}

fn spawn(
    binary: &Path,
    arguments: Vec<OsString>,
    machine: &Machine,
    lock: &File,
) -> io::Result<Child> {
    let log = File::options().create(true).append(true).open(machine.dir.join(LOG))?;
    // Rust's own descriptors close on exec, but not those that the daemon was started with.
    close_fds::set_fds_cloexec_threadsafe(3, &[]);
    Command::new(binary)
        .args(arguments)
        .current_dir(&machine.dir)
        .env("TMPDIR", &machine.dir)
        .stdin(lock.try_clone()?)
        .stdout(log.try_clone()?)
        .stderr(log)
        // Ctrl-C, and whatever else is sent to the daemon's group, must not reach a VM.
        .process_group(0)
        .spawn()
}

/// Waits for the host address that is forwarded to the guest. QEMU's monitor answers only once the machine is fully set
/// up, so an answer also shows that QEMU accepted its options.
async fn forwarded(machine: &Machine) -> Name {
    loop {
        let asked = async { Monitor::connect(machine).await?.address().await };
        match asked.await {
            Ok(address) => return address.to_string().into(),
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

fn refused(action: &str, cause: &io::Error) -> Error {
    let kind = match Errno::from_io_error(cause) {
        Some(Errno::NOSPC | Errno::NOMEM | Errno::AGAIN | Errno::MFILE | Errno::NFILE) => {
            ErrorKind::NoCapacity
        }
        _ if cause.kind() == io::ErrorKind::StorageFull => ErrorKind::NoCapacity,
        _ => ErrorKind::Invalid,
    };
    kind.error(format!("cannot {action}: {cause}"))
}

fn exited(log: &str) -> Error {
    let full = ["Cannot allocate memory", "No space left"].iter().any(|sign| log.contains(sign));
    let kind = if full { ErrorKind::NoCapacity } else { ErrorKind::Invalid };
    let log = if log.is_empty() { "it gave no reason; can the guest boot?" } else { log };
    kind.error(format!("QEMU exited as it started: {log}"))
}
