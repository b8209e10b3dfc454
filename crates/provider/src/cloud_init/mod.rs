//! User data for cloud-init. The operator's user data and fleetfit's own are sent as parts of one MIME message.

use std::io::Read;
use std::time::Duration;

use aws_smithy_types::base64;

use crate::fingerprint;

const MAX_PART_BYTES: u64 = 1 << 20;

/// Some user data, with its MIME headers.
#[derive(Clone)]
pub(crate) struct Part(String);

impl Part {
    /// Accepts any user data that cloud-init would, gzipped or not. The error is the end of a sentence, such as "is
    /// damaged gzip", and the caller puts the setting's name before it.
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
        // With a byte-order mark, cloud-init would not recognise the first line, and would skip the part.
        let plain = match plain.as_slice() {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Err("is UTF-16; save it as UTF-8".into()),
            [0xef, 0xbb, 0xbf, rest @ ..] => rest,
            all => all,
        };
        // This is how cloud-init recognises a MIME message, which already has its own headers.
        if plain[..plain.len().min(4096)]
            .to_ascii_lowercase()
            .windows(13)
            .any(|it| it == b"mime-version:")
        {
            let message =
                str::from_utf8(plain).map_err(|_| "is a MIME message that is not UTF-8")?;
            return Ok(Self(message.into()));
        }
        // For a `text/plain` part, cloud-init works out the real type from the first line.
        let headers = "Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: base64";
        Ok(Self(format!("{headers}\n\n{}", base64::encode(plain))))
    }

    /// A script that runs early in every boot, before sshd and a cloud's own agents start.
    pub(crate) fn boothook(name: &str, script: &str) -> Self {
        Self::named("text/cloud-boothook", name, script)
    }

    /// A script that runs at the end of the first boot. Such scripts run in the order of their names, and the
    /// operator's are called `part-001` and so on.
    pub(crate) fn script(name: &str, script: &str) -> Self {
        Self::named("text/x-shellscript", name, script)
    }

    pub(crate) fn config(config: &serde_json::Value) -> Self {
        Self(format!("Content-Type: text/cloud-config\n\n#cloud-config\n{config}\n"))
    }

    /// A script that makes a VM power itself off this long after it first booted.
    pub(crate) fn lifetime(lifetime: Duration) -> Self {
        let script =
            include_str!("lifetime.sh").replace("@SECONDS@", &lifetime.as_secs().to_string());
        Self::boothook("fleetfit-lifetime", &script)
    }

    fn named(kind: &str, name: &str, text: &str) -> Self {
        Self(format!(
            "Content-Type: {kind}\nContent-Disposition: attachment; filename={name}\n\n{text}"
        ))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

pub(crate) fn message<'a>(parts: impl Iterator<Item = &'a Part> + Clone) -> String {
    let digest = fingerprint(parts.clone().map(|part| ("part", part.as_bytes())));
    let boundary = format!("fleetfit-{digest:016x}");
    let parts: String = parts.map(|part| format!("--{boundary}\n{}\n", part.0)).collect();
    format!(
        "MIME-Version: 1.0\nContent-Type: multipart/mixed; boundary={boundary}\n\n{parts}--{boundary}--\n"
    )
}

/// Combines the operator's user data, if any, with the lifetime script. Errors are worded as for [`Part::new`].
pub(crate) fn with_lifetime(own: Option<&[u8]>, lifetime: Duration) -> Result<String, String> {
    let parts = Vec::from_iter(
        own.map(Part::new).transpose()?.into_iter().chain([Part::lifetime(lifetime)]),
    );
    Ok(message(parts.iter()))
}
