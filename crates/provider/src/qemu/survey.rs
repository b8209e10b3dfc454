//! Lists the VMs: finds which are alive and which have become ready, and removes the files of dead ones.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::machine::{CONSOLE, LOG, Machine, take_turn};
use super::probe::{self, note_ready, ready_at};
use super::{blocking, if_present};
use crate::{Instance, InstanceState, Scope};

/// How long a listing waits for a starting guest to accept a connection. A slower guest is tried again by
/// the next listing.
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
const LOG_BYTES: u64 = 8 << 20;
/// How much of a dead VM's logs is reported. This is enough to reach back past a kernel panic's trace to its cause.
const TAIL_BYTES: u64 = 4096;

pub(super) async fn list(root: &Path, scope: &Scope) -> io::Result<Vec<Instance>> {
    let (root, scope) = (root.to_owned(), scope.clone());
    let (mut listed, mut probes) = (Vec::new(), JoinSet::new());
    for (machine, mut instance) in blocking(move || scan(&root, &scope)).await? {
        if instance.state != InstanceState::Starting {
            listed.push(instance);
            continue;
        }
        probes.spawn(async move {
            if let Ok(Ok(address)) = timeout(PROBE_TIMEOUT, probe::has_booted(&machine)).await {
                instance.state = InstanceState::Running;
                instance.address = address.to_string().into();
                // If this fails, the next listing only has to probe again.
                _ = machine.blocking(move |machine| note_ready(machine, address)).await;
            }
            instance
        });
    }
    listed.extend(probes.join_all().await);
    Ok(listed)
}

fn scan(root: &Path, scope: &Scope) -> io::Result<Vec<(Machine, Instance)>> {
    let Some(_turn) = if_present(take_turn(root))? else { return Ok(Vec::new()) };
    let mut found = Vec::new();
    for entry in fs::read_dir(root)? {
        let name = entry?.file_name();
        let Some(machine) = name.to_str().and_then(|id| Machine::named(root, id)) else { continue };
        // Read the record first. If the VM is still alive afterwards, nothing can have begun to remove the record.
        let record = machine.record();
        let (record, state, address) = if machine.is_alive()? {
            let missing = || io::Error::other(format!("{} runs, but has no record", machine.id));
            let record = record?.ok_or_else(missing)?;
            trim_logs(&machine);
            match ready_at(&machine)? {
                Some(address) => (record, InstanceState::Running, address.to_string()),
                None => (record, InstanceState::Starting, String::new()),
            }
        } else {
            // Remove a dead VM here, because nothing else would if no fleet knows it. List it one last time as
            // stopping, so that its jobs are reported as lost without a wait.
            bury(&machine);
            let Ok(Some(record)) = record else { continue };
            (record, InstanceState::Stopping, String::new())
        };
        if record.scope == *scope {
            let (vm_id, provider_id) = (record.vm_id, machine.id.clone());
            found.push((machine, Instance { vm_id, provider_id, state, address: address.into() }));
        }
    }
    Ok(found)
}

/// Empties any log that has grown too large, so that a guest cannot fill the disk that holds the daemon's data.
fn trim_logs(machine: &Machine) {
    for log in [CONSOLE, LOG].map(|name| machine.dir.join(name)) {
        if fs::metadata(&log).is_ok_and(|log| log.len() > LOG_BYTES) {
            _ = File::options().write(true).truncate(true).open(log);
        }
    }
}

fn bury(machine: &Machine) {
    let [qemu, console] = [LOG, CONSOLE].map(|log| machine.tail(log, TAIL_BYTES));
    tracing::warn!(provider_id = %machine.id, ?qemu, ?console, "a QEMU process has ended");
    if let Err(error) = machine.remove() {
        tracing::warn!(dir = ?machine.dir, %error, "cannot remove a dead VM's files");
    }
}
