//! A throw-away key, its certificate, and the ssh command that uses them.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use fleetfit_client::{Client, v1};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{LineEnding, PrivateKey};
use tempfile::{NamedTempFile, TempDir};

use crate::Error;

/// These come before the user's own settings, which may say how to reach a VM and nothing else that matters.
const OPTIONS: &[&str] = &[
    "StrictHostKeyChecking=yes",
    "GlobalKnownHostsFile=/dev/null",
    "VerifyHostKeyDNS=no",
    "NoHostAuthenticationForLocalhost=no",
    "CheckHostIP=no",
    "UpdateHostKeys=no",
    "HostKeyAlgorithms=ssh-ed25519",
    "BatchMode=yes",
    "PreferredAuthentications=publickey",
    "PubkeyAuthentication=yes",
    "IdentitiesOnly=yes",
    "ControlPath=none",
    "ForwardAgent=no",
    "ForwardX11=no",
    "ClearAllForwardings=yes",
    "PermitLocalCommand=no",
    "RemoteCommand=none",
    "LogLevel=ERROR",
    "ConnectTimeout=15",
];

/// Those that OpenSSH has had since 8.7. `IgnoreUnknown` would replace the user's own.
const NEWER_OPTIONS: &[&str] = &[
    "KnownHostsCommand=none",
    "SessionType=default",
    "StdinNull=no",
    "ForkAfterAuthentication=no",
];
static KNOWS_NEWER_OPTIONS: LazyLock<bool> = LazyLock::new(|| {
    let trial =
        Command::new("ssh").args(["-G", "-F", "none", "-o", "StdinNull=no", "vm.invalid"]).output();
    trial.is_ok_and(|output| output.status.success())
});

/// How to reach VMs, besides what ssh's own settings say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    /// As for `ssh -J`.
    pub jump: Option<String>,
    /// As for `ssh -F`.
    pub config: Option<PathBuf>,
    /// For a pool of the provider `local`, whose commands the daemon starts. Nothing then needs ssh.
    pub is_through_daemon: bool,
}

impl Route {
    /// Has ssh read its settings, and connects to nothing.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let mut ssh = Command::new("ssh");
        ssh.args(self.arguments())
            .args(["-G", "-T", "-o", "CanonicalizeHostname=no", "vm.invalid"])
            .stdin(Stdio::null());
        let output = ssh.output().map_err(|cause| {
            Error::other(format!("cannot run ssh: {cause}; install the OpenSSH client"))
        })?;
        let complaint = || {
            Error::other(format!(
                "ssh refuses its settings: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            ))
        };
        output.status.success().then_some(()).ok_or_else(complaint)
    }

    fn arguments(&self) -> impl Iterator<Item = &OsStr> {
        let config = self.config.iter().flat_map(|file| ["-F".as_ref(), file.as_os_str()]);
        let jump = self.jump.iter().flat_map(|hosts| ["-J".as_ref(), hosts.as_ref()]);
        let options = OPTIONS.iter().chain(NEWER_OPTIONS.iter().filter(|_| *KNOWS_NEWER_OPTIONS));
        config.chain(jump).chain(options.flat_map(|option| ["-o".as_ref(), option.as_ref()]))
    }
}

/// The right to log in to one job's VM. Its files go when it is dropped.
pub struct Login {
    folder: TempDir,
    route: Route,
    job_id: String,
    public_key: String,
    pub(crate) grant: v1::GrantLoginResponse,
}

impl Login {
    /// Asks the daemon once. The inner error is the daemon's.
    pub async fn new(
        client: &Client,
        job_id: &str,
        route: Route,
    ) -> Result<Result<Self, fleetfit_client::Error>, Error> {
        let key = PrivateKey::from(Ed25519Keypair::from_seed(&rand::random()));
        let public_key = key.public_key().to_openssh().map_err(Error::other)?;
        let grant = match client.grant_login(job_id, &public_key).await {
            Ok(grant) => grant,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let folder = TempDir::with_prefix("fleetfit-").map_err(cannot_write)?;
        let login = Self { folder, route, job_id: job_id.into(), public_key, grant };
        login.write("key", &key.to_openssh(LineEnding::LF).map_err(Error::other)?)?;
        login.write("key-cert.pub", &login.grant.certificate)?;
        login.write("known_hosts", &format!("{} {}", login.grant.vm_id, login.grant.host_key))?;
        Ok(Ok(login))
    }

    /// An ssh that runs a command, with its words as they are, or else a shell. `flags` are ssh's own.
    pub fn ssh(&self, flags: &[&str], command: &[OsString]) -> Command {
        let mut ssh = Command::new("ssh");
        ssh.args(flags).args(self.route.arguments());
        // In a setting, ssh splits a path at spaces and expands a percent sign.
        let folder = self.folder.path().to_string_lossy().replace('%', "%%");
        for (option, file) in [
            ("IdentityFile", "key"),
            ("CertificateFile", "key-cert.pub"),
            ("UserKnownHostsFile", "known_hosts"),
        ] {
            ssh.args(["-o", &format!(r#"{option}="{folder}/{file}""#)]);
        }
        let v1::GrantLoginResponse { vm_id, user, port, host, .. } = &self.grant;
        ssh.args([
            "-o",
            &format!("HostKeyAlias={vm_id}"),
            "-l",
            user,
            "-p",
            &port.to_string(),
            "--",
            host,
        ]);
        ssh.args((!command.is_empty()).then(|| OsString::from_vec(crate::script::quote(command))));
        ssh
    }

    /// Keeps the certificate fresh, so that a new connection can be made well into an outage of the daemon.
    pub(crate) async fn keep_fresh(&self, client: &Client) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            // Another host key means another secret, whose certificates this VM would refuse.
            if let Ok(grant) = client.grant_login(&self.job_id, &self.public_key).await
                && grant.host_key == self.grant.host_key
            {
                _ = self.write("key-cert.pub", &grant.certificate);
            }
        }
    }

    /// Whole or not at all, and for this user alone.
    fn write(&self, name: &str, text: &str) -> Result<(), Error> {
        let mut file = NamedTempFile::new_in(&self.folder).map_err(cannot_write)?;
        writeln!(file, "{}", text.trim_end()).map_err(cannot_write)?;
        file.persist(self.folder.path().join(name))
            .map(drop)
            .map_err(|failure| cannot_write(failure.error))
    }
}

fn cannot_write(cause: std::io::Error) -> Error {
    Error::other(format!(
        "cannot write a key for ssh under {}: {cause}",
        std::env::temp_dir().display()
    ))
}
