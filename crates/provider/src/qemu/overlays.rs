//! How large each VM's overlay may grow, so that all of them together cannot fill the disk.
//!
//! Each VM gets an allowance of disk space as it starts. The kernel enforces it as QEMU's limit on file size, even
//! while the daemon is down.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use parking_lot::Mutex;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde::Deserialize;

use super::machine::Machine;
use crate::Size;

/// The file in a VM's directory that holds its allowance, in bytes.
const ALLOWANCE: &str = "allowance";
const KEEP_FREE: u64 = 1 << 30;
/// The smallest allowance. QEMU's logs are subject to the same limit, and need room too.
const LEAST: u64 = 64 << 20;

/// Lets only one allowance be worked out at a time, because all pools share the disk.
static TURN: Mutex<()> = Mutex::new(());

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Overlays {
    /// How large each VM's overlay may grow. `None` means the image's size, or half of the remaining room
    /// if that is less.
    pub overlay_size: Option<Size>,
    /// How much of the disk to leave free. `None` means 1 GiB.
    pub keep_free: Option<Size>,
}

impl Overlays {
    pub const KEYS: &[&str] = &["overlay_size", "keep_free"];

    pub(super) fn allow(self, machine: &Machine, image: &Path) -> io::Result<u64> {
        let _turn = TURN.lock();
        let disk = rustix::fs::statvfs(&machine.dir)?;
        let kept = self.keep_free.map_or(KEEP_FREE, |size| size.0);
        let room =
            (disk.f_bavail * disk.f_frsize).saturating_sub(kept).saturating_sub(promised(machine));
        let size = disk_size(image)?;
        // A full overlay is a little larger than its image, because it also holds qcow2's tables.
        let whole = size.saturating_add(size / 100 + LEAST);
        let allowance = self.overlay_size.map_or(room / 2, |size| size.0).min(whole).max(LEAST);
        if allowance > room {
            let [allowance, room, kept] = [allowance, room, kept].map(|bytes| bytes >> 20);
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                format!(
                    "its overlay may take {allowance} MiB, and the disk has {room} MiB beyond what other VMs may take and the \
                 {kept} MiB of keep_free; free some space, or lower overlay_size"
                ),
            ));
        }
        fs::write(machine.dir.join(ALLOWANCE), allowance.to_string()).map(|()| allowance)
    }
}

/// Limits the size of the files that QEMU writes, and turns off its core dumps. This is called before the
/// guest has begun to boot.
pub(super) fn enforce(process: Option<u32>, allowance: u64) -> io::Result<()> {
    let Some(pid) = process.and_then(|id| Pid::from_raw(id as i32)) else { return Ok(()) };
    for (resource, most) in [(Resource::Fsize, allowance), (Resource::Core, 0)] {
        let most =
            Some(rustix::process::getrlimit(resource).maximum.map_or(most, |own| own.min(most)));
        prlimit(Some(pid), resource, Rlimit { current: most, maximum: most })?;
    }
    Ok(())
}

/// The sum of the allowances of the VMs in this pool and in the pools stored beside it. What those VMs have already
/// written is also missing from the disk's free space, and so counts twice. That cannot be avoided, because an overlay
/// is unlinked and cannot be measured.
fn promised(machine: &Machine) -> u64 {
    let within =
        |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let pools = machine.dir.ancestors().nth(2).into_iter().flat_map(within);
    let allowance =
        |vm: std::path::PathBuf| fs::read_to_string(vm.join(ALLOWANCE)).ok()?.parse::<u64>().ok();
    pools
        .flat_map(|pool| within(&pool).collect::<Vec<_>>())
        .filter_map(allowance)
        .fold(0, u64::saturating_add)
}

/// The size of an image's disk as the guest sees it, in bytes.
fn disk_size(image: &Path) -> io::Result<u64> {
    let (mut file, mut header) = (File::open(image)?, [0; 32]);
    match file.read_exact(&mut header) {
        Ok(()) if header.starts_with(b"QFI\xfb") => {
            Ok(u64::from_be_bytes(*header.last_chunk().expect("it is longer")))
        }
        _ => io::Seek::seek(&mut file, io::SeekFrom::End(0)),
    }
}
