//! Whether a guest accepts connections.
//!
//! QEMU accepts a forwarded connection whether or not the guest listens, and a server need not
//! speak first. So a probe connects, and asks QEMU whether the guest completed the handshake.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use fleetfit_core::Quoted;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::machine::{Machine, READY};
use super::monitor::Monitor;
use super::{blocking, if_present};

const TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);
const LOOKS_PER_CONNECTION: u32 = 15;

/// Probes the guest that listings show at this address.
pub(super) async fn at(root: &Path, address: &str) -> Result<(), String> {
    let (root, wanted) = (root.to_owned(), address.to_owned());
    let probe = async {
        let machine = blocking(move || running_at(&root, &wanted)).await?;
        let machine =
            machine.ok_or_else(|| io::Error::other("no running QEMU has that address"))?;
        still_accepts(&machine).await
    };
    let address = Quoted(address);
    match timeout(TIMEOUT, probe).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(cause)) => Err(format!("probing {address} gave: {cause}")),
        Err(_) => Err(format!("the guest at {address} accepted no connection within {TIMEOUT:?}")),
    }
}

/// Returns the guest's address once it has accepted any connection, even an earlier probe's.
/// Callers set a time limit.
pub(super) async fn has_booted(machine: &Machine) -> io::Result<SocketAddr> {
    let mut monitor = Monitor::connect(machine).await?;
    let address = monitor.address().await?;
    connect(&mut monitor, address, &BTreeSet::new()).await.map(|()| address)
}

async fn still_accepts(machine: &Machine) -> io::Result<()> {
    let mut monitor = Monitor::connect(machine).await?;
    let address = monitor.address().await?;
    // Ignore existing connections: those that the guest accepted before it died still show as established.
    let old = monitor.accepted(address).await?;
    connect(&mut monitor, address, &old).await
}

/// Connects, and waits until the guest has accepted a connection that is not in `old`.
async fn connect(
    monitor: &mut Monitor,
    address: SocketAddr,
    old: &BTreeSet<String>,
) -> io::Result<()> {
    let mut held = Vec::new();
    // A connection that reuses an old one's descriptor looks old. So hold it open and connect again,
    // which gets another descriptor.
    loop {
        held.push(TcpStream::connect(address).await?);
        for _ in 0..LOOKS_PER_CONNECTION {
            if !monitor.accepted(address).await?.is_subset(old) {
                return Ok(());
            }
            sleep(PAUSE).await;
        }
    }
}

/// Finds the live VM that has this address. Dead VMs are skipped, because their ports can be reused.
fn running_at(root: &Path, address: &str) -> io::Result<Option<Machine>> {
    let Ok(address) = address.parse() else { return Ok(None) };
    for entry in fs::read_dir(root)? {
        let name = entry?.file_name();
        let Some(machine) = name.to_str().and_then(|id| Machine::named(root, id)) else { continue };
        if ready_at(&machine)? == Some(address) && machine.is_alive()? {
            return Ok(Some(machine));
        }
    }
    Ok(None)
}

/// Records the address of a VM that has become ready. The final newline shows that the write was complete.
pub(super) fn note_ready(machine: &Machine, address: SocketAddr) -> io::Result<()> {
    fs::write(machine.dir.join(READY), format!("{address}\n"))
}

pub(super) fn ready_at(machine: &Machine) -> io::Result<Option<SocketAddr>> {
    let line = if_present(fs::read_to_string(machine.dir.join(READY)))?;
    Ok(line.and_then(|line| line.strip_suffix('\n')?.parse().ok()))
}
