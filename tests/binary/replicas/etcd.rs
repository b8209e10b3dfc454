//! A real etcd cluster on loopback, and a relay that can cut one client off from it.

use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_store::etcd::{Cluster, ConnectOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::daemon::{command, eventually, text};

pub(crate) const LEASE: Duration = Duration::from_secs(2);

pub(crate) struct Etcd {
    pub(crate) dir: tempfile::TempDir,
    /// Each member's client address.
    pub(crate) addresses: Vec<String>,
    members: Vec<(String, Option<Child>)>,
}

/// etcd must be told its ports. Each cluster takes a loopback address of its own, so that no other
/// test's port can clash with them, even while a member is down.
fn own_host() -> String {
    format!(
        "127.{}.{}.{}",
        rand::random_range(1..255),
        rand::random_range(0..255),
        rand::random_range(1..255)
    )
}

impl Etcd {
    pub(crate) async fn start(size: usize) -> Self {
        Self::start_with(size, "").await
    }

    pub(crate) async fn start_with(size: usize, flags: &str) -> Self {
        let mut etcd = Self::new(size, "http", flags);
        (0..size).for_each(|member| etcd.revive(member));
        let cluster = etcd.cluster("/probe");
        eventually("etcd serves", async || cluster.view().await.ok()).await;
        etcd
    }

    /// Not yet started.
    pub(crate) fn new(size: usize, scheme: &str, more: &str) -> Self {
        let host = own_host();
        let peer = |n| format!("http://{host}:{}", 23800 + n);
        let all = (0..size).map(|n| format!("m{n}={}", peer(n))).collect::<Vec<_>>().join(",");
        let addresses: Vec<_> = (0..size).map(|n| format!("{host}:{}", 23790 + n)).collect();
        let arguments = |(n, address)| {
            let (peer, client) = (peer(n), format!("{scheme}://{address}"));
            let urls = format!(
                "--listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --listen-client-urls {client}"
            );
            (
                format!(
                    "--name m{n} --initial-cluster {all} {urls} --advertise-client-urls {client} {more}"
                ),
                None,
            )
        };
        Self {
            dir: tempfile::tempdir().unwrap(),
            members: addresses.iter().enumerate().map(arguments).collect(),
            addresses,
        }
    }

    pub(crate) fn cluster(&self, prefix: &str) -> Arc<Cluster> {
        Cluster::new(&self.addresses, ConnectOptions::new(), prefix, LEASE)
    }

    /// Runs `etcdctl`, which must succeed.
    pub(crate) fn ctl(&self, line: &str) -> String {
        let output = command("etcdctl")
            .args(["--endpoints", &self.addresses[0]])
            .args(line.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        text(&output.stdout)
    }

    pub(crate) fn kill(&mut self, member: usize) {
        if let Some(mut child) = self.members[member].1.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub(crate) fn revive(&mut self, member: usize) {
        let (arguments, child) = &mut self.members[member];
        let mut etcd = command("etcd");
        etcd.args(arguments.split_whitespace()).current_dir(&self.dir).stderr(Stdio::null());
        child.get_or_insert_with(|| etcd.spawn().expect("etcd is on the PATH"));
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
    }
}

/// What a relay holds back. It delivers those bytes once it is let, as a healed network would.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hold {
    Nothing,
    Replies,
    /// As a path that drops large packets does. Small calls pass on any other connection.
    LargeRequests,
    Everything,
}

pub(crate) struct Relay {
    /// One for each target.
    pub(crate) addresses: Vec<String>,
    pub(crate) hold: watch::Sender<Hold>,
}

impl Relay {
    pub(crate) async fn to(targets: &[String]) -> Self {
        let (mut addresses, hold) = (Vec::new(), watch::Sender::new(Hold::Nothing));
        for target in targets {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            addresses.push(listener.local_addr().unwrap().to_string());
            let (target, hold) = (target.clone(), hold.subscribe());
            tokio::spawn(async move {
                while let Ok((near, _)) = listener.accept().await {
                    let Ok(far) = TcpStream::connect(&target).await else { continue };
                    _ = (near.set_nodelay(true), far.set_nodelay(true));
                    let (near, far) = (near.into_split(), far.into_split());
                    tokio::spawn(pump(near.0, far.1, hold.clone(), |hold, bytes| match hold {
                        Hold::LargeRequests => bytes < 4096,
                        hold => hold != Hold::Everything,
                    }));
                    tokio::spawn(pump(far.0, near.1, hold.clone(), |hold, _| {
                        matches!(hold, Hold::Nothing | Hold::LargeRequests)
                    }));
                }
            });
        }
        Self { addresses, hold }
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut hold: watch::Receiver<Hold>,
    passes: fn(Hold, usize) -> bool,
) -> Option<()> {
    let mut buffer = vec![0; 65536];
    loop {
        let count = from.read(&mut buffer).await.ok().filter(|count| *count > 0)?;
        hold.wait_for(|hold| passes(*hold, count)).await.ok()?;
        to.write_all(&buffer[..count]).await.ok()?;
    }
}
