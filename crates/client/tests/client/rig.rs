//! A daemon on loopback, and a relay in front of it that can lose replies and cut connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use fleetfit_client::{Client, Connection, Options, full, v1};
use fleetfit_daemon::config::{Config, Flags};
use fleetfit_daemon::{Handle, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

pub(crate) struct Rig {
    daemon: SocketAddr,
    relay: SocketAddr,
    faults: Arc<Faults>,
    handle: Handle,
    _dir: tempfile::TempDir,
}

#[derive(Default)]
struct Faults {
    loses_replies: AtomicBool,
    hangs: AtomicBool,
    /// Another daemon, to which new connections go.
    redirect: std::sync::OnceLock<SocketAddr>,
    cut: Notify,
    cuts: AtomicU32,
}

impl Rig {
    pub(crate) async fn start(settings: &'static str) -> Self {
        let (dir, mut flags) = (tempfile::tempdir().unwrap(), Flags::default());
        let any_port = "127.0.0.1:0".parse().ok();
        (flags.text, flags.data_dir) = (settings, Some(dir.path().into()));
        (flags.listen, flags.http_listen) = (any_port, any_port);
        let config = Config::load_with(&flags, std::iter::empty()).unwrap();
        let (server, handle) = Server::bind(config).await.unwrap();
        let (daemon, faults) = (server.address(), Arc::<Faults>::default());
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || runtime.block_on(server.run()));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = listener.local_addr().unwrap();
        let shared = faults.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(pass_on(
                    client,
                    *shared.redirect.get().unwrap_or(&daemon),
                    shared.clone(),
                ));
            }
        });
        Self { daemon, relay, faults, handle, _dir: dir }
    }

    /// Options that reach the daemon through the relay.
    pub(crate) fn options(&self) -> Options {
        options_for(self.relay)
    }

    pub(crate) fn client(&self) -> Client {
        Client::with(self.options()).unwrap()
    }

    /// A connection straight to the daemon, which no fault touches.
    pub(crate) async fn operator(&self) -> Connection {
        options_for(self.daemon).connect().await.unwrap()
    }

    pub(crate) async fn live_jobs(&self) -> Vec<v1::Job> {
        self.operator().await.jobs(full::ListJobsRequest::default()).await.unwrap().jobs
    }

    /// From now on the daemon hears the client, but the client hears nothing.
    pub(crate) fn lose_replies(&self) {
        self.faults.loses_replies.store(true, SeqCst);
    }

    /// While set, the relay is as a replica that has hung: it takes connections, and passes nothing on.
    pub(crate) fn set_hung(&self, is_hung: bool) {
        self.faults.hangs.store(is_hung, SeqCst);
    }

    /// From now on the relay leads to the daemon of another rig.
    pub(crate) fn lead_to(&self, other: &Self) {
        self.faults.redirect.set(other.daemon).unwrap();
        self.cut();
    }

    /// Ends every connection through the relay. New ones work.
    pub(crate) fn cut(&self) {
        self.faults.cuts.fetch_add(1, SeqCst);
        self.faults.cut.notify_waiters();
        self.faults.loses_replies.store(false, SeqCst);
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.handle.stop();
    }
}

pub(crate) fn options_for(address: SocketAddr) -> Options {
    let mut options = Options::default();
    options.endpoints = vec![address.to_string()];
    options
}

async fn pass_on(
    mut client: TcpStream,
    daemon: SocketAddr,
    faults: Arc<Faults>,
) -> std::io::Result<()> {
    let mut daemon = TcpStream::connect(daemon).await?;
    let (cut, cuts) = (faults.cut.notified(), faults.cuts.load(SeqCst));
    let ((mut from_client, mut to_client), (mut from_daemon, mut to_daemon)) =
        (client.split(), daemon.split());
    let loses_requests = || faults.hangs.load(SeqCst) || faults.cuts.load(SeqCst) != cuts;
    let loses_replies = || faults.loses_replies.load(SeqCst) || loses_requests();
    tokio::select! {
        biased;
        () = cut => Ok(()),
        end = copy(&mut from_client, &mut to_daemon, loses_requests) => end,
        end = copy(&mut from_daemon, &mut to_client, loses_replies) => end,
    }
}

async fn copy(
    from: &mut ReadHalf<'_>,
    to: &mut WriteHalf<'_>,
    is_lost: impl Fn() -> bool,
) -> std::io::Result<()> {
    let mut bytes = [0; 4096];
    while let count @ 1.. = from.read(&mut bytes).await? {
        if !is_lost() {
            to.write_all(&bytes[..count]).await?;
        }
    }
    Ok(())
}

/// Fails the test if this takes far longer than it should.
pub(crate) async fn soon<T>(wait: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), wait).await.expect("it never happened")
}

pub(crate) async fn until(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await
}
