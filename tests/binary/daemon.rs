//! Starts daemons on loopback, each with a directory of its own, and talks to them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output};
use std::time::{Duration, Instant};

use fleetfit_proto::v1::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, operation::Request};
use rustix::process::{Pid, Signal, kill_process};
use tonic::transport::Channel;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_fleetfit");
/// Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Daemon {
    child: Option<Child>,
    pub(crate) dir: tempfile::TempDir,
    /// Set by each start.
    pub(crate) address: String,
    /// A program and arguments to run the daemon under.
    pub(crate) wrapper: Vec<String>,
}

/// A command that sees none of the developer's own settings or credentials.
pub(crate) fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("FLEETFIT_") || name.starts_with("AWS_"))
    {
        command.env_remove(name);
    }
    command.envs([
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

pub(crate) async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

impl Daemon {
    pub(crate) fn new(config: &str) -> Self {
        let daemon = Self {
            child: None,
            dir: tempfile::tempdir().unwrap(),
            address: String::new(),
            wrapper: Vec::new(),
        };
        daemon.configure(config);
        daemon
    }

    pub(crate) async fn serving(config: &str) -> Self {
        let mut daemon = Self::new(config);
        daemon.start().await;
        daemon
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn configure(&self, config: &str) {
        fs::write(self.path("fleetfit.toml"), config).unwrap();
    }

    /// Gives it the data directory that a release of this format version left.
    pub(crate) fn unpack_fixture(&self, version: u32) {
        let archive =
            format!("{}/tests/fixtures/v{version}/data.tar.gz", env!("CARGO_MANIFEST_DIR"));
        assert!(
            command("tar")
                .args(["-xzf", &archive])
                .current_dir(&self.dir)
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Where it serves HTTP, as a host and port.
    pub(crate) fn http_address(&self) -> String {
        let log = self.log();
        let url =
            log.lines().find_map(|line| line.split_once("dashboard and metrics url=")).unwrap().1;
        url.split_once("://").unwrap().1.into()
    }

    /// Does not wait for it to serve.
    pub(crate) fn spawn(&mut self) {
        let serve = [
            BINARY,
            "serve",
            "--config",
            "fleetfit.toml",
            "--listen",
            "127.0.0.1:0",
            "--http-listen",
            "127.0.0.1:0",
        ];
        let words: Vec<_> = self.wrapper.iter().map(String::as_str).chain(serve).collect();
        let mut command = command(words[0]);
        command
            .args(&words[1..])
            .current_dir(&self.dir)
            .stderr(File::create(self.path("log")).unwrap());
        assert!(self.child.replace(command.spawn().unwrap()).is_none(), "it is already running");
    }

    /// The error is the log of a daemon that exited.
    pub(crate) async fn try_start(&mut self) -> Result<(), String> {
        self.spawn();
        let started = eventually("the daemon serves or exits", async || {
            let exited = self.child.as_mut().unwrap().try_wait().unwrap().is_some();
            let log = self.log();
            match log
                .split_once("serving gRPC address=")
                .and_then(|(_, rest)| rest.split_once('\n'))
            {
                Some((address, _)) => Some(Ok(address.to_owned())),
                None => exited.then_some(Err(log)),
            }
        });
        self.address = started.await.inspect_err(|_| self.child = None)?;
        Ok(())
    }

    pub(crate) async fn start(&mut self) {
        self.try_start().await.unwrap_or_else(|log| panic!("the daemon did not start:\n{log}"));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    /// Returns once every thread of it has stopped.
    pub(crate) fn pause(&self) {
        self.signal(Signal::STOP);
        let pid = Pid::from_child(self.child.as_ref().unwrap());
        rustix::process::waitpid(Some(pid), rustix::process::WaitOptions::UNTRACED).unwrap();
    }

    pub(crate) async fn exited(&mut self) -> ExitStatus {
        let status = eventually("the daemon exits", async || {
            self.child.as_mut().unwrap().try_wait().unwrap()
        })
        .await;
        self.child = None;
        status
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill();
            child.wait().unwrap();
        }
    }

    /// Later starts listen on this address.
    pub(crate) fn keep_port(&mut self, address: &str) {
        let serve = format!(
            r#"exec "$0" serve --config fleetfit.toml --listen {address} --http-listen 127.0.0.1:0"#
        );
        self.wrapper = vec!["sh".into(), "-c".into(), serve];
    }

    pub(crate) async fn restart(&mut self) {
        self.kill();
        self.start().await;
    }

    pub(crate) fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect_lazy()
    }

    pub(crate) fn placement(&self) -> PlacementServiceClient<Channel> {
        PlacementServiceClient::new(self.channel())
    }

    pub(crate) fn fleet(&self) -> FleetServiceClient<Channel> {
        FleetServiceClient::new(self.channel())
    }

    /// Sends SIGHUP, and returns the line that says how it went.
    pub(crate) async fn reload(&self) -> String {
        let before = self.log().len();
        self.signal(Signal::HUP);
        let outcome =
            |line: &&str| line.contains("reloaded the settings") || line.contains("were refused");
        eventually("it has reloaded", async || {
            self.log()[before..].lines().find(outcome).map(String::from)
        })
        .await
    }

    /// A plain HTTP GET with these header lines. Returns the status and the body.
    pub(crate) fn get(&self, path: &str, headers: &str) -> (u16, String) {
        let (mut stream, mut reply) =
            (std::net::TcpStream::connect(self.http_address()).unwrap(), String::new());
        let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
        write!(stream, "GET {path} HTTP/1.0\r\n{host}{headers}\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
    }

    /// Runs a client command against it.
    pub(crate) fn cli(&self, args: &[&str]) -> Output {
        command(BINARY)
            .args(args)
            .env("FLEETFIT_ENDPOINT", &self.address)
            .current_dir(&self.dir)
            .output()
            .unwrap()
    }

    /// Runs a client command that must succeed, and returns what it printed.
    pub(crate) fn run(&self, line: &str) -> String {
        let output = self.cli(&line.split(' ').collect::<Vec<_>>());
        assert!(output.status.success(), "fleetfit {line}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    pub(crate) fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    pub(crate) async fn place(&self, id: &str, demand: &str) -> v1::PlaceResponse {
        self.placement().place(place(id, demand)).await.unwrap().into_inner()
    }

    pub(crate) async fn batch(
        &self,
        requests: impl IntoIterator<Item = Request>,
    ) -> Vec<v1::operation_result::Result> {
        let reply = self.placement().batch(batch(requests)).await.unwrap().into_inner();
        reply.results.into_iter().map(|result| result.result.unwrap()).collect()
    }

    pub(crate) async fn status(&self) -> v1::GetFleetResponse {
        self.fleet().get_fleet(v1::GetFleetRequest {}).await.unwrap().into_inner()
    }

    /// Waits until no VM is starting or stopping.
    pub(crate) async fn settled(&self) -> v1::GetFleetResponse {
        let steady = |pool: &v1::PoolStatus| pool.starting_vm_count + pool.stopping_vm_count == 0;
        eventually("the VMs settle", async || {
            Some(self.status().await).filter(|f| f.pools.iter().all(steady))
        })
        .await
    }

    /// The first 1,000.
    pub(crate) async fn jobs(&self) -> Vec<v1::Job> {
        let request = v1::ListJobsRequest { page_size: 1000, ..Default::default() };
        self.placement().list_jobs(request).await.unwrap().into_inner().jobs
    }

    /// The first 1,000.
    pub(crate) async fn vms(&self) -> Vec<v1::Vm> {
        let request = v1::ListVmsRequest { page_size: 1000, ..Default::default() };
        self.fleet().list_vms(request).await.unwrap().into_inner().vms
    }

    /// What the default pool's mock cloud holds, read from its file.
    pub(crate) fn mock_vms(&self) -> Vec<fleetfit_provider::Instance> {
        let path = self.path("fleetfit-data/mock/default.jsonl");
        fleetfit_provider::mock::Mock::read(Default::default(), &path).unwrap().instances()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking()
            && let Ok(log) = fs::read_to_string(self.path("log"))
        {
            eprintln!("the log of the daemon at {}:\n{log}", self.address);
        }
    }
}

pub(crate) fn place(id: &str, demand: &str) -> v1::PlaceRequest {
    let pairs = demand.split(',').filter_map(|pair| pair.split_once('='));
    let resources = pairs.map(|(name, amount)| (name.into(), amount.into())).collect();
    v1::PlaceRequest { job_id: id.into(), resources, ..Default::default() }
}

pub(crate) fn release(id: &str) -> v1::ReleaseRequest {
    v1::ReleaseRequest { job_id: id.into() }
}

pub(crate) fn batch(requests: impl IntoIterator<Item = Request>) -> v1::BatchRequest {
    let operations = requests.into_iter().map(|request| v1::Operation { request: Some(request) });
    v1::BatchRequest { operations: operations.collect() }
}

/// The status code, and the `ErrorInfo` reason.
pub(crate) fn refusal(status: &tonic::Status) -> (tonic::Code, String) {
    use tonic_types::StatusExt;
    (status.code(), status.get_details_error_info().map(|info| info.reason).unwrap_or_default())
}
