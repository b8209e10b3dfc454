//! Asks a running QEMU about its network, over QMP.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use super::machine::{MONITOR, Machine};

/// TCP states that are reached only by a completed handshake.
const ACCEPTED: [&str; 3] = ["TCP[ESTABLISHED]", "TCP[CLOSE_WAIT]", "TCP[FIN_WAIT_2]"];

/// A connection to QEMU's monitor. QEMU serves one connection at a time, and a stopped QEMU serves none, so callers
/// must set a time limit.
pub(super) struct Monitor(BufReader<UnixStream>);

impl Monitor {
    pub(super) async fn connect(machine: &Machine) -> io::Result<Self> {
        // Go through `/proc/self/fd`, because the directory's own path may be too long for a socket's address.
        let dir = machine.blocking(|machine| File::open(&machine.dir)).await?;
        let path = format!("/proc/self/fd/{}/{MONITOR}", dir.as_raw_fd());
        let mut monitor = Self(BufReader::new(UnixStream::connect(path).await?));
        monitor.call(json!({ "execute": "qmp_capabilities" })).await?;
        Ok(monitor)
    }

    /// The address on the host that is forwarded to the guest's port.
    pub(super) async fn address(&mut self) -> io::Result<SocketAddr> {
        let sockets = self.sockets().await?;
        let port = sockets.lines().find_map(|row| match columns(row)[..] {
            ["TCP[HOST_FORWARD]", _, _, port, ..] => port.parse().ok(),
            _ => None,
        });
        let port: u16 = port.ok_or_else(|| io::Error::other("QEMU forwards no port"))?;
        Ok((Ipv4Addr::LOCALHOST, port).into())
    }

    /// QEMU's descriptors for the connections to `address` that the guest itself has accepted.
    pub(super) async fn accepted(&mut self, address: SocketAddr) -> io::Result<BTreeSet<String>> {
        let (host, port) = (address.ip().to_string(), address.port().to_string());
        let sockets = self.sockets().await?;
        let accepted = sockets.lines().filter_map(|row| match columns(row)[..] {
            [state, descriptor, from, through, ..]
                if ACCEPTED.contains(&state) && from == host && through == port =>
            {
                Some(descriptor.into())
            }
            _ => None,
        });
        Ok(accepted.collect())
    }

    /// The text of `info usernet`, for which QMP has no structured form. Its columns are the state, the descriptor, the
    /// host's address and port, and the guest's address and port.
    async fn sockets(&mut self) -> io::Result<String> {
        let arguments = json!({ "command-line": "info usernet" });
        let table =
            self.call(json!({ "execute": "human-monitor-command", "arguments": arguments }));
        Ok(serde_json::from_value(table.await?)?)
    }

    async fn call(&mut self, mut request: Value) -> io::Result<Value> {
        // Match the reply by id. The greeting, events, and replies to an earlier client that gave up can come first.
        let id = rand::random::<u32>();
        request["id"] = id.into();
        self.0.write_all(format!("{request}\n").as_bytes()).await?;
        loop {
            let mut line = String::new();
            if self.0.read_line(&mut line).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let mut reply: Value = serde_json::from_str(&line)?;
            if reply["id"] == id {
                let value = reply.get_mut("return").map(Value::take);
                return value.ok_or_else(|| io::Error::other(line));
            }
        }
    }
}

fn columns(row: &str) -> Vec<&str> {
    row.split_whitespace().collect()
}
