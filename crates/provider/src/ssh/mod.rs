//! SSH access to a pool's VMs: the keys that each VM is launched with, and certificates for callers.
//!
//! Every key is derived from one secret. So no key needs to be stored, every replica has the same keys, and a repeated
//! launch has the same parameters.

pub(crate) mod address;
mod user_data;

use std::time::Duration;

use fleetfit_core::{Name, Quoted, Timestamp, VmId};
use ring::hmac;
use ssh_key::certificate::{Builder, CertType};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{PrivateKey, PublicKey};

use crate::cloud_init::Part;
use crate::fingerprint;

const MIN_SECRET_BYTES: usize = 32;
/// The limit on a caller's public key. Even an RSA key of 16,384 bits takes under 3 KiB.
const MAX_KEY_BYTES: usize = 8 << 10;
const CERTIFICATE_LIFE: Duration = Duration::from_secs(600);
/// A certificate is backdated by this much, so that it works on a VM whose clock is behind.
const CLOCK_SKEW: Duration = Duration::from_secs(300);

pub struct Ssh {
    secret: hmac::Key,
    user: Name,
    port: u16,
    /// Further user data for every VM: the operator's own, and any lifetime script.
    parts: Vec<Part>,
}

/// What a caller needs in order to log in to one VM.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Grant {
    pub certificate: String,
    pub expires: Timestamp,
    /// The VM's public host key.
    pub host_key: String,
}

impl Ssh {
    /// Checks the settings, and creates the access. The error starts with the name of the setting that is wrong.
    pub fn new(
        secret: &str,
        user: &str,
        port: u16,
        user_data: Option<&[u8]>,
    ) -> Result<Self, String> {
        if secret.len() < MIN_SECRET_BYTES {
            return Err("secret_file must hold at least 32 random characters; `openssl rand -hex 32` makes them".into());
        }
        Self::check_user(user)?;
        let part = user_data
            .map(Part::new)
            .transpose()
            .map_err(|cause| format!("user_data_file {cause}"))?;
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        Ok(Self { secret, user: user.into(), port, parts: Vec::from_iter(part) })
    }

    /// Checks a login name. The rule is strict, because the name goes into a script that runs as root.
    pub fn check_user(user: &str) -> Result<(), String> {
        let is_plain =
            user.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'));
        if !is_plain
            || user.len() > 32
            || !user.starts_with(|first: char| first.is_ascii_lowercase())
        {
            return Err(format!(
                "user is {}; it must be a lower-case letter, and then up to 31 more, digits, '_' or '-'",
                Quoted(user)
            ));
        }
        Ok(())
    }

    pub fn user(&self) -> &str {
        &self.user
    }

    /// The SSH port of any VM whose address does not include a port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Where the sshd of a VM with this address listens.
    pub fn host_and_port<'a>(&self, address: &'a str) -> (&'a str, u16) {
        let (host, port) = address::split(address);
        (host, port.unwrap_or(self.port))
    }

    /// Signs a certificate that lets a caller's key log in to one VM. `label` appears in that VM's log of logins.
    pub fn grant(
        &self,
        fleet_id: &str,
        vm_id: VmId,
        public_key: &str,
        label: &str,
        now: Timestamp,
    ) -> Result<Grant, String> {
        let key = Some(public_key.trim()).filter(|key| key.len() <= MAX_KEY_BYTES);
        let key = key
            .and_then(|key| PublicKey::from_openssh(key).ok())
            .filter(|key| !key.key_data().is_certificate());
        let key = key.ok_or("public_key must be one line as in a .pub file of OpenSSH, such as `ssh-ed25519 AAAA...`")?;
        let expires = now + CERTIFICATE_LIFE;
        let [from, until] =
            [now.before(CLOCK_SKEW), expires].map(|time| time.micros().max(0) as u64 / 1_000_000);
        let sign = || {
            let mut builder =
                Builder::new(rand::random::<[u8; 32]>(), key.key_data().clone(), from, until)?;
            builder.cert_type(CertType::User)?.key_id(label)?.valid_principal(vm_id.to_string())?;
            builder.extension("permit-pty", "")?.extension("permit-port-forwarding", "")?;
            builder.sign(&self.authority(fleet_id))?.to_openssh()
        };
        let certificate =
            sign().map_err(|cause| format!("public_key cannot be certified: {cause}"))?;
        Ok(Grant { certificate, expires, host_key: public(&self.host_key(fleet_id, vm_id)) })
    }

    /// Mixes these settings into a provider's [`Provider::launch_settings`](crate::Provider::launch_settings).
    pub fn fingerprint(ssh: Option<&Self>, own: u64) -> u64 {
        let Some(ssh) = ssh else { return own };
        let (own, secret) = (own.to_be_bytes(), hmac::sign(&ssh.secret, b"fingerprint"));
        let settings =
            [("provider", &own[..]), ("secret", secret.as_ref()), ("user", ssh.user.as_bytes())];
        fingerprint(
            settings.into_iter().chain(ssh.parts.iter().map(|part| ("user_data", part.as_bytes()))),
        )
    }

    fn authority(&self, fleet_id: &str) -> PrivateKey {
        self.derive(&format!("authority {fleet_id}"))
    }

    fn host_key(&self, fleet_id: &str, vm_id: VmId) -> PrivateKey {
        self.derive(&format!("host {fleet_id} {vm_id}"))
    }

    /// Derives a key from the secret. Running VMs depend on these keys, so the derivation must never change.
    fn derive(&self, purpose: &str) -> PrivateKey {
        let seed = hmac::sign(&self.secret, purpose.as_bytes());
        Ed25519Keypair::from_seed(seed.as_ref().first_chunk().expect("a tag has 32 bytes")).into()
    }
}

impl std::fmt::Debug for Ssh {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ssh").field("user", &self.user).finish_non_exhaustive()
    }
}

fn public(key: &PrivateKey) -> String {
    key.public_key().to_openssh().expect("an Ed25519 key can be encoded")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected keys were worked out with OpenSSL, using the HMAC-SHA256 of the purpose as the Ed25519 seed.
    #[test]
    fn the_keys_of_running_vms_never_change() {
        let ssh = Ssh::new(&"s".repeat(32), "a", 22, None).expect("valid settings");
        let vm_id = "vm-1-0000abcd".parse().expect("an id");
        assert_eq!(
            [ssh.authority("ff-1"), ssh.host_key("ff-1", vm_id)].map(|key| public(&key)),
            [
                "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIKbUG8LfQROjgb3SQVDeEP0sCJn6GEJ8h3EGGtB/hmvB",
                "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAINw4DayCEhEaYeYxRTf8XnxpxJvdH0Y/vfzfhI0WuHmR"
            ]
        );
    }
}
