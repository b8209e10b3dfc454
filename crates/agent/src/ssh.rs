//! A throw-away key, its certificate, and the ssh command that uses them.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use ssh_key::private::Ed25519Keypair;
use ssh_key::{LineEnding, PrivateKey};
use tempfile::{NamedTempFile, TempDir};

/// Options for every ssh. They take precedence over the user's own settings, which may say how to reach a VM but cannot
/// change how the login is secured.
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

/// Options that only OpenSSH 8.7 and later know, so they are passed only if this ssh accepts them. Listing them in
/// `IgnoreUnknown` instead would replace the user's own value of that setting.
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

/// How to reach VMs, in addition to what ssh's own settings say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    /// A jump host, as for `ssh -J`.
    pub jump: Option<String>,
    /// A configuration file, as for `ssh -F`.
    pub config: Option<PathBuf>,
}

impl Route {
    pub fn new(jump: Option<String>, config: Option<PathBuf>) -> Self {
        Self { jump, config }
    }

    /// Checks that ssh is installed and accepts its settings, without connecting to anything.
    pub fn check(&self) -> Result<(), String> {
        let mut ssh = Command::new("ssh");
        ssh.args(self.arguments())
            .args(["-G", "-T", "-o", "CanonicalizeHostname=no", "vm.invalid"])
            .stdin(Stdio::null());
        let output = ssh
            .output()
            .map_err(|cause| format!("cannot run ssh: {cause}; install the OpenSSH client"))?;
        let complaint = || {
            format!("ssh refuses its settings: {}", String::from_utf8_lossy(&output.stderr).trim())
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

/// A temporary ssh key for one VM. Its files are removed when it is dropped.
pub struct Key {
    folder: TempDir,
    public: String,
}

impl Key {
    pub fn new() -> Result<Self, String> {
        let private = PrivateKey::from(Ed25519Keypair::from_seed(&rand::random()));
        let public = private.public_key().to_openssh().map_err(|cause| cause.to_string())?;
        let key = Self { folder: TempDir::with_prefix("fleetfit-").map_err(cannot_write)?, public };
        key.write("key", &private.to_openssh(LineEnding::LF).map_err(|cause| cause.to_string())?)?;
        Ok(key)
    }

    /// The public key, to be signed.
    pub fn public(&self) -> &str {
        &self.public
    }

    /// Stores the key's certificate, replacing any earlier one, and the host key of the VM that it is for.
    pub fn certify(&self, certificate: &str, vm_id: &str, host_key: &str) -> Result<(), String> {
        self.write("key-cert.pub", certificate)?;
        self.write("known_hosts", &format!("{vm_id} {host_key}"))
    }

    /// Returns an ssh call that runs `command` with its words unchanged, or opens a shell if `command` is empty.
    /// `flags` are passed to ssh itself.
    pub fn ssh(
        &self,
        route: &Route,
        vm_id: &str,
        (user, host, port): (&str, &str, u32),
        flags: &[&str],
        command: &[OsString],
    ) -> Command {
        let mut ssh = Command::new("ssh");
        ssh.args(flags).args(route.arguments());
        // In a setting, ssh splits a path at spaces and expands a percent sign.
        let folder = self.folder.path().to_string_lossy().replace('%', "%%");
        for (option, file) in [
            ("IdentityFile", "key"),
            ("CertificateFile", "key-cert.pub"),
            ("UserKnownHostsFile", "known_hosts"),
        ] {
            ssh.args(["-o", &format!(r#"{option}="{folder}/{file}""#)]);
        }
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

    /// Writes one of the key's files atomically, readable only by this user.
    fn write(&self, name: &str, text: &str) -> Result<(), String> {
        let mut file = NamedTempFile::new_in(&self.folder).map_err(cannot_write)?;
        writeln!(file, "{}", text.trim_end()).map_err(cannot_write)?;
        file.persist(self.folder.path().join(name))
            .map(drop)
            .map_err(|failure| cannot_write(failure.error))
    }
}

fn cannot_write(cause: std::io::Error) -> String {
    format!("cannot write a key for ssh under {}: {cause}", std::env::temp_dir().display())
}
