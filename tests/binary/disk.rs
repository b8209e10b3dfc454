//! A real ext4 file system on a loop device, whose power can be cut.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use crate::daemon::{command, eventually};

pub(crate) struct Disk {
    dir: tempfile::TempDir,
    /// An `xfs_io` with the file system open, so that a cut comes within microseconds of its cue.
    switch: Option<Child>,
}

impl Disk {
    pub(crate) fn new() -> Self {
        let mut disk = Self { dir: tempfile::tempdir().unwrap(), switch: None };
        disk.sh("mkdir mounted && truncate -s 1G image && mkfs.ext4 -q -b 4096 image");
        disk.mount();
        disk
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("mounted").join(name)
    }

    pub(crate) fn sh(&self, line: &str) {
        assert!(self.try_sh(line), "{line} failed; this test needs root and loop devices");
    }

    fn try_sh(&self, line: &str) -> bool {
        command("sh").args(["-c", line]).current_dir(&self.dir).status().unwrap().success()
    }

    fn mount(&mut self) {
        self.sh("mount -o loop image mounted");
        let mut switch = command("xfs_io");
        switch.arg("-xr").arg(self.path("")).stdin(Stdio::piped()).stdout(Stdio::piped());
        self.switch = Some(switch.spawn().expect("xfs_io is on the PATH"));
    }

    /// From now on nothing reaches the device: neither the page cache nor ext4's own journal.
    pub(crate) fn cut_power(&mut self) {
        let mut switch = self.switch.take().unwrap();
        writeln!(switch.stdin.take().unwrap(), "shutdown").unwrap();
        BufReader::new(switch.stdout.take().unwrap()).lines().for_each(drop);
        switch.wait().unwrap();
        assert!(std::fs::write(self.path("after-the-cut"), "").is_err(), "the power is still on");
    }

    pub(crate) async fn power_on(&mut self) {
        eventually("the disk is unmounted", async || self.try_sh("umount mounted").then_some(()))
            .await;
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if let Some(mut switch) = self.switch.take() {
            _ = switch.kill();
            _ = switch.wait();
        }
        self.try_sh("fsfreeze -u mounted 2>/dev/null; umount -l mounted");
    }
}
