//! The steps of a trial on the VM itself. They go through the same code as `fleetfit run`.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fleetfit_client::v1::GrantLoginResponse;
use fleetfit_core::{Name, Quantity, Resources, Timestamp};
use fleetfit_provider::exam::{Answer, Finding};
use fleetfit_run::{Command, End, Route, Run, Visit};
use tokio::time::Instant;

use super::UnderWay;

const LIMITS: &str = "cpu=0.5,memory=128Mi";
const LIMIT_BYTES: u64 = 128 << 20;
/// The longest single wait for a login. A certificate lasts ten minutes, so a longer wait is split into several, each
/// with a new certificate.
const ONE_WAIT: Duration = Duration::from_mins(5);
const SCRIPT: &str = r#"mkdir out && cp sent out/back && sed -n 's/^MemTotal: *\([0-9]*\).*/\1/p' /proc/meminfo >out/memory
cat "/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/memory.max" >out/limit 2>/dev/null
test -s out/memory"#;

impl UnderWay<'_> {
    /// Logs in to the VM, runs a command, and checks its limits and memory. `None` if a step before the
    /// memory check fails.
    pub(super) async fn visit(&self, id: &Name, address: &str) -> Option<()> {
        let trial = self.trial;
        if self.provider.ssh().is_none() && self.provider.local().is_none() {
            let finding = Finding::cannot_tell(
                "the pool has no ssh settings, so fleetfit runs nothing on its VMs",
            );
            return trial.aside("login", async { finding }).await;
        }
        trial.step("login", self.log_in(id, address)).await?;
        let (memory, limit) = trial.step("command", self.copy_and_measure(id, address)).await?;
        trial.aside("limits", async { self.judge_limit(limit) }).await?;
        // Return `Some` even if this fails, because the console log would not help to explain it.
        trial.aside("memory", async { self.judge_memory(memory) }).await.or(Some(()))
    }

    async fn log_in(&self, id: &Name, address: &str) -> Answer<((), String)> {
        let deadline = Instant::now() + self.trial.pool.tuning.start_timeout;
        loop {
            let (began, mut command) = (Instant::now(), Command::default());
            command.arguments = vec!["true".into()];
            let patience = ONE_WAIT.min(deadline - began);
            match self.run(id, address, command, &Resources::default(), patience).await {
                Ok(()) => return Ok(((), "the VM is set up, and runs a command".into())),
                Err(_) if began.elapsed() >= patience && Instant::now() < deadline => {}
                Err(problem) => return Err(problem),
            }
        }
    }

    /// Sends a file to the VM and fetches it back. Returns the VM's memory and the command's memory limit, in bytes.
    async fn copy_and_measure(
        &self,
        id: &Name,
        address: &str,
    ) -> Answer<((u64, Option<u64>), String)> {
        let unwritable = |cause| {
            Finding::failed(
                format!("cannot write a file to send: {cause}"),
                "set TMPDIR to a folder with room",
            )
        };
        let (folder, sent) =
            (tempfile::tempdir().map_err(unwritable)?, format!("{:032x}", rand::random::<u128>()));
        fs::write(folder.path().join("sent"), &sent).map_err(unwritable)?;
        let mut command = Command::default();
        command.arguments = ["sh", "-c", SCRIPT].map(Into::into).into();
        (command.copy, command.fetch) = (vec![folder.path().join("sent")], vec!["out".into()]);
        (command.fetch_to, command.timeout) = (folder.path().into(), Some(Duration::from_secs(60)));
        self.run(id, address, command, &LIMITS.parse().expect("valid limits"), Duration::ZERO)
            .await?;

        let fetched = |name| read(&folder.path().join("out").join(name));
        let kibibytes: Option<u64> =
            fetched("memory").parse().ok().filter(|_| fetched("back") == sent);
        let kibibytes = kibibytes.ok_or_else(|| {
            Finding::failed("the file did not come back as it was sent", CHECK_THE_IMAGE)
        })?;
        let said = format!("a command with {LIMITS} was sent a file, and sent it back");
        Ok(((kibibytes.saturating_mul(1024), fetched("limit").parse().ok()), said))
    }

    fn judge_limit(&self, limit: Option<u64>) -> Finding {
        match limit {
            _ if self.provider.local().is_some() => {
                Finding::passed("on local, memory is sampled and CPU is not limited")
            }
            Some(LIMIT_BYTES) => Finding::passed("the command was held to its memory"),
            _ => Finding::cannot_tell(
                "the command does not see its limit on memory, so one job might take another's",
            )
            .with_remedy("use an image with cgroup v2"),
        }
    }

    fn judge_memory(&self, bytes: u64) -> Finding {
        let vm_type = &self.trial.vm_type;
        let (real, usable) = (
            Quantity::from_millis((bytes >> 20 << 20).saturating_mul(1000)),
            vm_type.usable().get(&"memory".into()),
        );
        let detail = format!(
            "the VM has {}Mi, and the type {} gives jobs {}Mi",
            bytes >> 20,
            vm_type.name,
            (usable.millis() / 1000) >> 20
        );
        match usable.millis() / 1000 {
            0 => Finding::passed(format!(
                "the VM has {}, and its type does not count memory",
                real.readable()
            )),
            promised if promised <= bytes => Finding::passed(detail),
            _ => Finding::failed(
                detail,
                "raise the type's reserved memory, or jobs that fill a VM will be killed",
            ),
        }
    }

    /// Runs a command on the VM. `patience` is how long the VM may keep refusing logins.
    async fn run(
        &self,
        id: &Name,
        address: &str,
        command: Command,
        limits: &Resources,
        patience: Duration,
    ) -> Answer<()> {
        let (mut route, report) = (Route::default(), self.trial.report);
        route.is_through_daemon = self.provider.local().is_some();
        if let Some(ssh) = &self.trial.pool.ssh {
            (route.jump, route.config) = (ssh.jump.clone(), ssh.config_file.clone());
        }
        let run = async {
            let run = Run::prepare(command, route.clone(), std::io::empty())?;
            self.way_in(id, address, route, patience)?
                .run(run, limits, &|note| report.note(note))
                .await
        };
        match run.await {
            Ok(End::Exited(0)) => Ok(()),
            Ok(end) => Err(Finding::failed(
                format!("the command did not succeed: {end:?}"),
                CHECK_THE_IMAGE,
            )),
            Err(error) if error.to_string().contains("; ") => {
                Err(Finding::of_problem(&error.to_string()))
            }
            Err(error) => Err(Finding::failed(error, CHECK_THE_IMAGE)),
        }
    }

    fn way_in(
        &self,
        id: &Name,
        address: &str,
        route: Route,
        patience: Duration,
    ) -> Result<Visit, fleetfit_run::Error> {
        let (vm_id, id) = (self.request.vm_id, id.clone());
        if let Some(local) = self.provider.local() {
            return Ok(Visit::here(vm_id.to_string(), move |program| local.command(&id, program)));
        }
        Visit::over_ssh(route, |key| {
            let ssh = self.provider.ssh().ok_or("the pool has no ssh settings")?;
            let now = Timestamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let (grant, (host, port)) = (
                ssh.grant(&self.request.scope.fleet_id, vm_id, key, "doctor", now)?,
                ssh.host_and_port(address),
            );
            Ok(GrantLoginResponse {
                vm_id: vm_id.to_string(),
                user: ssh.user().into(),
                host: host.into(),
                port: port.into(),
                certificate: grant.certificate,
                host_key: grant.host_key,
                set_up_time_left: patience.try_into().ok(),
                ..Default::default()
            })
        })
    }
}

const CHECK_THE_IMAGE: &str =
    "check that the image has cloud-init, systemd and sshd, and that your own user data ends";

/// The trimmed contents of a fetched file. Empty if the file was not fetched.
fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}
