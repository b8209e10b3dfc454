//! Where the folders go, and how large a VM is if the settings do not say.

use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::{Name, Resources};
use serde::Deserialize;

use crate::Tuning;

/// The machine's memory is rounded down to a multiple of this. The total differs a little from one boot to the next,
/// and the VM type should not change with it.
const MEMORY_STEP_MIB: u64 = 256;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LocalSettings {
    /// The folder that holds a subfolder for each VM. `None` means a folder in the data directory.
    pub dir: Option<PathBuf>,
}

impl LocalSettings {
    /// Checks the settings. The error names the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        match &self.dir {
            Some(dir) if dir.as_os_str().is_empty() => {
                Err("dir is empty; name a folder, or leave the key out".into())
            }
            _ => Ok(()),
        }
    }

    pub fn tuning(&self) -> Tuning {
        Tuning {
            poll_interval: Duration::from_secs(1),
            calls_per_second: 1000.0,
            burst: 1000,
            visibility_timeout: Duration::ZERO,
            lost_after: Duration::from_secs(2),
            starts_at_once: true,
            ..Tuning::default()
        }
    }

    /// Identifies where the VMs live. This includes `dir`, because running VMs would not be found if it changed.
    pub fn identity(&self) -> Name {
        self.dir.as_ref().map_or("local".into(), |dir| format!("local:{}", dir.display()).into())
    }

    /// The CPUs and the memory of this machine.
    pub fn machine() -> Resources {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let facts = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let kib = facts.lines().find_map(|line| {
            line.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok()
        });
        let mib = (kib.unwrap_or(0u64) / 1024 / MEMORY_STEP_MIB).max(1) * MEMORY_STEP_MIB;
        format!("cpu={cpus},memory={mib}Mi").parse().expect("valid amounts")
    }
}
