//! A place to run guests, which leaves none behind even when a test fails.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use fleetfit_core::VmType;
use fleetfit_provider::qemu::{Qemu, QemuSettings};
use fleetfit_provider::{Instance, Provider, Scope};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::conformance::{lists, request, scope};

pub(super) struct Host {
    temp: TempDir,
    /// Awkward on purpose: it has a comma and a space, and is too long for a socket's address.
    pub(super) files: PathBuf,
    pub(super) vms: PathBuf,
    pub(super) settings: QemuSettings,
}

impl Host {
    pub(super) fn new() -> Self {
        let guest = std::env::var_os("FLEETFIT_TEST_GUEST")
            .expect("set FLEETFIT_TEST_GUEST to the directory that build-guest.sh wrote");
        // cargo runs tests in the crate's directory, and people run cargo in the workspace's.
        let guest = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(guest);
        let temp = tempfile::tempdir().unwrap();
        let files = temp.path().join(format!("a, b{}", "c".repeat(110)));
        fs::create_dir(&files).unwrap();
        let settings = QemuSettings {
            kernel: Some(guest.join("vmlinuz")),
            initramfs: Some(guest.join("initramfs.gz")),
            guest_port: 7000,
            ..QemuSettings::default()
        };
        Self { temp, vms: files.join("vms"), files, settings }
    }

    /// A guest that runs this before it listens. What it prints is added to the guest's answer.
    pub(super) fn running(script: &str) -> Self {
        let mut host = Self::new();
        fs::create_dir(host.files.join("etc")).unwrap();
        let script = format!("exec >>/run/answer\n{script}\n");
        fs::write(host.files.join("etc/rc.local"), script).unwrap();
        let initramfs = host.files.join("initramfs");
        fs::copy(host.settings.initramfs.replace(initramfs.clone()).unwrap(), initramfs).unwrap();
        let append = "echo etc/rc.local | cpio --quiet -o -H newc | gzip >>initramfs";
        let status = Command::new("sh").args(["-c", append]).current_dir(&host.files).status();
        assert!(status.unwrap().success());
        host
    }

    /// A new provider, as after a restart. It is given its directory by a relative path.
    pub(super) fn connect(&self) -> Qemu {
        let up = "../".repeat(std::env::current_dir().unwrap().components().count() - 1);
        let dir = Path::new(&up).join(self.vms.strip_prefix("/").unwrap());
        Qemu::new(self.settings.clone(), &dir).unwrap()
    }

    /// The processes that work in this test's own directory.
    pub(super) fn processes(&self) -> Vec<Pid> {
        let ours = self.temp.path().canonicalize().unwrap();
        let entries = fs::read_dir("/proc").unwrap().flatten();
        entries
            .filter(|entry| {
                entry.path().join("cwd").read_link().is_ok_and(|d| d.starts_with(&ours))
            })
            .filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }

    pub(super) fn assert_clean(&self) {
        assert_eq!(self.processes(), []);
        let left: Vec<_> = self.vms.read_dir().unwrap().collect();
        assert!(left.is_empty(), "{left:?}");
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.processes().into_iter().for_each(|pid| _ = kill_process(pid, Signal::KILL));
    }
}

pub(super) fn ours() -> Scope {
    scope("ff-1", "a")
}

pub(super) fn tiny() -> VmType {
    VmType::new("tiny", "cpu=1,memory=128Mi".parse().unwrap())
}

pub(super) async fn launch(qemu: &Qemu, vm_type: &VmType) -> Instance {
    qemu.launch(&request(qemu, &ours(), 1, vm_type)).await.unwrap()
}

/// Launches the scope's only VM, and waits until it is listed as running.
pub(super) async fn boot(qemu: &Qemu) -> Instance {
    lists(qemu, &ours(), &[&launch(qemu, &tiny()).await]).await.remove(0)
}

pub(super) async fn stop(qemu: &Qemu, vm: &Instance) {
    qemu.terminate(&ours(), &vm.vm_id, &vm.provider_id).await.unwrap();
}

/// There is no second try: a VM that is listed as running must answer.
pub(super) async fn answer(vm: &Instance) -> String {
    assert!(vm.address.starts_with("127.0.0.1:"), "{vm:?}");
    let (mut guest, mut text) = (TcpStream::connect(&*vm.address).await.unwrap(), String::new());
    let read = tokio::time::timeout(Duration::from_secs(20), guest.read_to_string(&mut text));
    read.await.unwrap().unwrap();
    text
}

pub(super) async fn until(what: &str, condition: impl AsyncFn() -> bool) {
    let began = Instant::now();
    while !condition().await {
        assert!(began.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(super) async fn console_shows(host: &Host, vm: &Instance, text: &str) {
    let log = host.vms.join(&*vm.provider_id).join("console.log");
    until(text, async || String::from_utf8_lossy(&fs::read(&log).unwrap()).contains(text)).await;
}
