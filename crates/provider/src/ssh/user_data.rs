//! A launch's user data: the operator's own and ours, as parts of one MIME message for cloud-init.

use std::io::Read;

use aws_smithy_types::base64;
use ssh_key::LineEnding;

use super::{Ssh, public};
use crate::{LaunchRequest, fingerprint};

const SET_UP: &str = include_str!("set-up.sh");
const MAX_PART_BYTES: u64 = 1 << 20;

/// Some user data, with its MIME headers.
#[derive(Clone)]
pub(crate) struct Part(String);

impl Part {
    /// Takes whatever cloud-init would, compressed or not. The error follows a key in a sentence.
    pub(crate) fn new(data: &[u8]) -> Result<Self, String> {
        let mut plain = Vec::new();
        let reader: Box<dyn Read> = match data {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::GzDecoder::new(data)),
            _ => Box::new(data),
        };
        reader
            .take(MAX_PART_BYTES + 1)
            .read_to_end(&mut plain)
            .map_err(|cause| format!("is damaged gzip: {cause}"))?;
        if plain.len() as u64 > MAX_PART_BYTES {
            return Err("is over the limit of 1 MiB".into());
        }
        // With a byte-order mark, cloud-init would not know the first line, and would skip the part.
        let plain = match plain.as_slice() {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Err("is UTF-16; save it as UTF-8".into()),
            [0xef, 0xbb, 0xbf, rest @ ..] => rest,
            all => all,
        };
        // This is how cloud-init tells a message, which brings its own headers.
        if plain[..plain.len().min(4096)]
            .to_ascii_lowercase()
            .windows(13)
            .any(|it| it == b"mime-version:")
        {
            let message =
                str::from_utf8(plain).map_err(|_| "is a MIME message that is not UTF-8")?;
            return Ok(Self(message.into()));
        }
        // The type of a part that is only said to be text is taken from its first line.
        let headers = "Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: base64";
        Ok(Self(format!("{headers}\n\n{}", base64::encode(plain))))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl Ssh {
    /// For a provider to hand to the VM's cloud-init. It holds that VM's private host key.
    pub fn user_data(&self, request: &LaunchRequest) -> String {
        self.user_data_with(request, None)
    }

    /// `own` is what the provider's settings have.
    pub(crate) fn user_data_with(&self, request: &LaunchRequest, own: Option<&Part>) -> String {
        let (fleet_id, vm_id) = (&request.scope.fleet_id, request.vm_id);
        let host_key = self.host_key(fleet_id, vm_id);
        let private = host_key.to_openssh(LineEnding::LF).expect("an Ed25519 key can be encoded");
        // The host key is set before sshd first starts, so a caller never meets another. All the rest is
        // a script, since a list in a second cloud-config would replace the operator's.
        let keys = serde_json::json!({"ssh_keys": {"ed25519_private": *private, "ed25519_public": public(&host_key)}});
        let trusted =
            format!(r#"cert-authority,principals="{vm_id}" {}"#, public(&self.authority(fleet_id)));
        let script = SET_UP.replace("@USER@", &self.user).replace("@TRUSTED@", &trusted);
        // Scripts run in order of name, so logins begin when the operator's have finished.
        let ours = [
            format!("Content-Type: text/cloud-config\n\n#cloud-config\n{keys}\n"),
            format!(
                "Content-Type: text/x-shellscript\nContent-Disposition: attachment; filename=zz-fleetfit\n\n{script}"
            ),
        ];
        let theirs = || own.into_iter().chain(&self.parts).map(|part| &part.0);
        let boundary =
            format!("fleetfit-{:016x}", fingerprint(theirs().map(|part| ("part", part))));
        let parts: String =
            theirs().chain(&ours).map(|part| format!("--{boundary}\n{part}\n")).collect();
        format!(
            "MIME-Version: 1.0\nContent-Type: multipart/mixed; boundary={boundary}\n\n{parts}--{boundary}--\n"
        )
    }
}
