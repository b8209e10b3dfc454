//! Whether a guest accepts connections.
//!
//! QEMU accepts a forwarded connection whether or not the guest listens, and a server need not
//! speak first. So a probe connects, and asks QEMU whether the guest completed the handshake.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use fleetfit_core::Quoted;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::machine::Machine;
use super::monitor::Monitor;
use super::{blocking, survey};

const TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);
const LOOKS_PER_CONNECTION: u32 = 15;

/// Probes the guest that listings show at this address.
pub(super) async fn at(root: &Path, address: &str) -> Result<(), String> {
    let (root, wanted) = (root.to_owned(), address.to_owned());
    let probe = async {
        let machine = blocking(move || survey::running_at(&root, &wanted)).await?;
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
    // Connections that the guest accepted before it died still show as established.
    let old = monitor.accepted(address).await?;
    connect(&mut monitor, address, &old).await
}

/// Waits until the guest has accepted a connection that is not among the `old`.
async fn connect(
    monitor: &mut Monitor,
    address: SocketAddr,
    old: &BTreeSet<String>,
) -> io::Result<()> {
    let mut held = Vec::new();
    // A connection that takes over an old one's descriptor looks old. The next gets another.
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
