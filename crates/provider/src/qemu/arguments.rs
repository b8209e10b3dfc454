//! QEMU's command line for one VM.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use fleetfit_core::{Quoted, VmId, VmType};

use super::machine::{CONSOLE, MONITOR, PID, SEED};
use super::{Network, QemuSettings};
use crate::{ErrorKind, Result};

/// The options for every run of QEMU. A guest that reboots has lost its jobs, so `-no-reboot` makes QEMU
/// exit and the loss is noticed.
pub(super) const BARE: [&str; 5] =
    ["-nodefaults", "-no-user-config", "-display", "none", "-no-reboot"];
/// The most CPUs that QEMU's default machine supports.
const MAX_CPUS: u64 = 255;
const MIN_MEMORY_MIB: u64 = 32;

/// Builds QEMU's arguments. The VM's own files are named relative to its directory, where QEMU runs. That keeps commas
/// out of options, and keeps the monitor's path within the 108 bytes that a socket's address can have.
pub(super) fn arguments(
    settings: &QemuSettings,
    vm_id: VmId,
    size: Size,
    kvm: bool,
    has_seed: bool,
) -> io::Result<Vec<OsString>> {
    let port = settings.guest_port;
    let restrict = if settings.network == Network::Isolated { "on" } else { "off" };
    let mut options: Vec<(&str, OsString)> = [
        ("-name", format!("fleetfit-{vm_id}")),
        ("-smbios", format!("type=1,serial={vm_id}")),
        ("-smp", size.cpus.to_string()),
        ("-m", format!("{}M", size.memory_mib)),
        // With port 0, QEMU picks the host's port as it binds it, so no other program can take the port first.
        ("-netdev", format!("user,id=net,restrict={restrict},hostfwd=tcp:127.0.0.1:0-:{port}")),
        ("-device", "virtio-net-pci,netdev=net,romfile=".into()),
        ("-chardev", format!("file,id=console,path={CONSOLE},append=on")),
        ("-serial", "chardev:console".into()),
        ("-qmp", format!("unix:{MONITOR},server=on,wait=off")),
        ("-pidfile", PID.into()),
        // With nothing to boot, the firmware resets instead of waiting for ever.
        ("-boot", "reboot-timeout=0".into()),
    ]
    .map(|(option, value)| (option, value.into()))
    .into();
    if let Some(kernel) = &settings.kernel {
        let append = &settings.append;
        let line =
            format!("console=ttyS0 panic=-1 fleetfit.vm_id={vm_id} fleetfit.port={port} {append}");
        options.extend([("-kernel", kernel.into()), ("-append", line.into())]);
    }
    options.extend(settings.initramfs.iter().map(|path| ("-initrd", path.into())));
    if let Some(image) = &settings.image {
        options.push(("-drive", drive(image)?));
    }
    if has_seed {
        // QEMU shows the folder as a FAT volume, so no tool is needed to make an image of it.
        let seed = format!("if=virtio,readonly=on,driver=vvfat,dir={SEED},label=CIDATA");
        options.push(("-drive", seed.into()));
    }
    let fixed = BARE.into_iter().chain(accel(kvm)).map(OsString::from);
    Ok(fixed.chain(options.into_iter().flat_map(|(name, value)| [name.into(), value])).collect())
}

pub(super) fn accel(kvm: bool) -> [&'static str; 4] {
    if kvm { ["-accel", "kvm", "-cpu", "host"] } else { ["-accel", "tcg", "-cpu", "max"] }
}

/// The `-drive` option for an image. With `snapshot=on`, QEMU writes to a qcow2 overlay in `TMPDIR` and unlinks it, so
/// that its space is freed however the process ends.
fn drive(image: &Path) -> io::Result<OsString> {
    let mut magic = Vec::new();
    File::open(image)?.take(4).read_to_end(&mut magic)?;
    let format = if magic == b"QFI\xfb" { "qcow2" } else { "raw" };
    let mut option = format!("if=virtio,snapshot=on,format={format},file=").into_bytes();
    for &byte in image.as_os_str().as_bytes() {
        // A comma is escaped by doubling it.
        option.extend(std::iter::repeat_n(byte, if byte == b',' { 2 } else { 1 }));
    }
    Ok(OsString::from_vec(option))
}

pub(super) fn check_files(settings: &QemuSettings) -> io::Result<()> {
    for (key, path) in settings.files() {
        let problem = match File::open(path).and_then(|mut file| file.read(&mut [0])) {
            Ok(0) => "is an empty file".into(),
            Ok(_) => continue,
            Err(cause) => format!("cannot be read: {cause}"),
        };
        return Err(io::Error::other(format!("{key} {path:?} {problem}")));
    }
    Ok(())
}

/// A guest's CPUs and memory, rounded up so that it has at least what its VM type promises.
#[derive(Clone, Copy)]
pub(super) struct Size {
    cpus: u64,
    memory_mib: u64,
}

impl Size {
    pub(super) fn of(vm_type: &VmType) -> Result<Self> {
        let [cpu, memory] = ["cpu", "memory"].map(|name| vm_type.capacity.get(&name.into()));
        let cpus = cpu.millis().div_ceil(1000);
        let memory_mib = memory.millis().div_ceil(1000 << 20);
        let problem = if !(1..=MAX_CPUS).contains(&cpus) {
            format!("cpu={cpu}, but a QEMU guest needs from 1 to {MAX_CPUS}")
        } else if memory_mib < MIN_MEMORY_MIB {
            format!("memory={memory}, in bytes, but a QEMU guest needs {MIN_MEMORY_MIB}Mi or more")
        } else {
            return Ok(Self { cpus, memory_mib });
        };
        Err(ErrorKind::Invalid.error(format!("VM type {} has {problem}", Quoted(&vm_type.name))))
    }
}
