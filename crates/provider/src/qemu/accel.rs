//! What this machine's QEMU can do.

use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

use super::arguments::{BARE, accel};
use super::{Accel, Qemu};
use crate::{ErrorKind, Result};

/// The time limit on the trial boot with KVM. Even emulation takes only about a third of this. A nested KVM that is
/// slower can take minutes to boot Linux.
const TRIAL_SECONDS: &str = "1";

impl Qemu {
    pub(super) async fn uses_kvm(&self) -> Result<bool> {
        if self.settings.accel == Accel::Tcg {
            return Ok(false);
        }
        let trial = self.kvm.get_or_try_init(async || {
            // A missing binary says nothing about KVM, and must not be remembered as if it did.
            check_binary(&self.settings.binary).await?;
            let trial = try_kvm(&self.settings.binary).await;
            if let Err(cause) = &trial {
                tracing::warn!(cause, "KVM is not usable");
            }
            Ok::<_, crate::Error>(trial)
        });
        match (trial.await?, self.settings.accel) {
            (Err(cause), Accel::Kvm) => Err(ErrorKind::Invalid.error(format!(
                r#"accel is "kvm", but KVM is not usable; "auto" would emulate: {cause}"#
            ))),
            (trial, _) => Ok(trial.is_ok()),
        }
    }
}

/// Tests whether KVM works by running the firmware, which finds nothing to boot and resets, ending QEMU. Opening
/// `/dev/kvm` is not enough: inside another VM it can accept a guest that then makes no progress.
async fn try_kvm(binary: &Path) -> Result<(), String> {
    // The `timeout` program enforces the limit, so that it holds even if the daemon dies meanwhile.
    let mut trial = Command::new("timeout");
    trial.args(["-s", "KILL", TRIAL_SECONDS]).arg(binary).args(BARE).args(accel(true));
    trial.args(["-m", "32", "-boot", "reboot-timeout=0"]).stdin(Stdio::null()).process_group(0);
    close_fds::set_fds_cloexec_threadsafe(3, &[]);
    let output = trial.output().await.map_err(|cause| format!("cannot run `timeout`: {cause}"))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        "" => Err(format!("a trial boot did not finish within {TRIAL_SECONDS}s")),
        said => Err(format!("a trial boot failed: {said}")),
    }
}

pub(super) async fn check_binary(binary: &Path) -> Result<()> {
    let mut version = Command::new(binary);
    let problem =
        match version.arg("-version").stdin(Stdio::null()).kill_on_drop(true).output().await {
            Ok(output) if output.status.success() && output.stdout.starts_with(b"QEMU") => {
                return Ok(());
            }
            Ok(_) => "does not answer -version as QEMU does".into(),
            Err(cause) => format!("cannot be started: {cause}"),
        };
    let remedy = "install QEMU (qemu-system-x86 on Debian), or give its path";
    Err(ErrorKind::Invalid.error(format!("binary {binary:?} {problem}; {remedy}")))
}
