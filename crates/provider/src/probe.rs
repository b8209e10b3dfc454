//! Whether a VM accepts TCP connections.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(2);

/// Tries a TCP connection. If `address` has its own port, as one forwarded to a local VM does, `port` is ignored.
pub(crate) async fn connect(address: &str, port: u16) -> Result<(), String> {
    let target = match address.parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, port).to_string(),
        Err(_) if address.is_empty() => return Err("it has no address to probe".into()),
        Err(_) if address.contains(':') => address.into(),
        Err(_) => format!("{address}:{port}"),
    };
    match timeout(TIMEOUT, TcpStream::connect(&target)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(cause)) => Err(format!("probing {target:?} gave: {cause}")),
        Err(_) => Err(format!("probing {target:?} timed out")),
    }
}
