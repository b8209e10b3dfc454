//! What the guests boot from, and how they are run.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{PathBuf, absolute};
use std::time::Duration;

use fleetfit_core::Name;
use serde::Deserialize;

use crate::{Tuning, fingerprint};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct QemuSettings {
    /// A kernel to boot directly. With `None`, the image's own boot loader is used.
    pub kernel: Option<PathBuf>,
    pub initramfs: Option<PathBuf>,
    /// Extra arguments for the kernel's command line.
    pub append: String,
    /// A raw or qcow2 disk. Each VM writes to an overlay of its own.
    pub image: Option<PathBuf>,
    /// The guest's TCP port that a VM's address leads to. 0 means that it was not given.
    pub guest_port: u16,
    pub network: Network,
    pub accel: Accel,
    pub binary: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Network {
    /// The forwarded port is the only way in, and there is no way out.
    Isolated,
    /// The guest can connect to whatever the host can, the host's loopback included.
    Outbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Accel {
    /// KVM if it works, and otherwise emulation.
    Auto,
    Kvm,
    /// Software emulation, which QEMU calls TCG.
    Tcg,
}

impl Default for QemuSettings {
    fn default() -> Self {
        Self {
            kernel: None,
            initramfs: None,
            append: String::new(),
            image: None,
            guest_port: 0,
            network: Network::Isolated,
            accel: Accel::Auto,
            binary: "qemu-system-x86_64".into(),
        }
    }
}

impl QemuSettings {
    /// Checks the settings. The error names the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        let mut paths = self.files().chain([("binary", &self.binary)]);
        if let Some((key, _)) = paths.find(|(_, path)| path.as_os_str().is_empty()) {
            return Err(format!("{key} is empty; give a path, or leave the key out"));
        }
        let problem = match (&self.kernel, &self.initramfs, &self.image) {
            (None, Some(_), _) => "initramfs needs a kernel; set kernel too",
            (None, _, None) => "kernel is missing; set kernel and initramfs, or set image",
            (Some(_), None, None) => "kernel has nothing to run; set initramfs or image too",
            (None, ..) if !self.append.is_empty() => {
                "append needs a kernel; an image's own boot loader sets its command line"
            }
            _ if self.guest_port == 0 => {
                "guest_port must be the TCP port that the guest listens on, from 1 to 65535"
            }
            _ => return Ok(()),
        };
        Err(problem.into())
    }

    pub fn tuning(&self) -> Tuning {
        Tuning {
            poll_interval: Duration::from_millis(500),
            max_concurrent_calls: 4,
            start_timeout: Duration::from_secs(300),
            // A listing reads this machine's own files, so it neither lags nor misses a VM.
            visibility_timeout: Duration::from_secs(1),
            lost_after: Duration::from_secs(2),
            ..Tuning::default()
        }
    }

    pub fn identity(&self) -> Name {
        "qemu".into()
    }

    /// The files that a guest boots from, with their keys.
    pub(super) fn files(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        [("kernel", &self.kernel), ("initramfs", &self.initramfs), ("image", &self.image)]
            .into_iter()
            .filter_map(|(key, path)| Some((key, path.as_ref()?)))
    }

    /// A fingerprint of the settings that shape a guest. `accel` and `binary` are left out.
    pub(super) fn fingerprint(&self) -> u64 {
        let port = self.guest_port.to_string();
        let network = if self.network == Network::Outbound { "outbound" } else { "" };
        let others = [("guest_port", &*port), ("append", &self.append), ("network", network)];
        let set = others.into_iter().filter(|(_, value)| !value.is_empty());
        let files = self.files().map(|(key, path)| (key, path.as_os_str().as_bytes()));
        fingerprint(files.chain(set.map(|(key, value)| (key, value.as_bytes()))))
    }

    pub(super) fn absolute(mut self) -> io::Result<Self> {
        for path in [&mut self.kernel, &mut self.initramfs, &mut self.image].into_iter().flatten() {
            *path = absolute(&path)?;
        }
        // A bare name is looked up in PATH.
        if self.binary.components().count() > 1 {
            self.binary = absolute(&self.binary)?;
        }
        Ok(self)
    }
}
