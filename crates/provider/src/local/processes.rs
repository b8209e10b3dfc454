//! Finds and kills the processes of one local VM: those that have its `MARK` variable, and their descendants.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};

/// The environment variable that marks every program started on a VM. Its value is the VM's folder. It also tells the
/// agent that there is no systemd.
pub(super) const MARK: &str = "FLEETFIT_LOCAL_VM";

/// Kills all of a VM's processes. They are all stopped before any is killed, for two reasons: none can then start
/// another unseen, and no supervisor survives to report its command as killed when really the VM was lost.
pub(super) fn kill_all(folder: &Path) -> io::Result<()> {
    let (mark, mut stopped) =
        ([MARK.as_bytes(), b"=", folder.as_os_str().as_bytes()].concat(), BTreeSet::new());
    let signal = |pid: &i32, signal| Pid::from_raw(*pid).map(|pid| kill_process(pid, signal));
    loop {
        let new = Vec::from_iter(find(&mark)?.difference(&stopped).copied());
        if new.is_empty() {
            break;
        }
        new.iter().for_each(|pid| _ = signal(pid, Signal::STOP));
        stopped.extend(new);
    }
    // Search again, to leave out any process that ended before it was stopped, because its id may have been reused.
    find(&mark)?.iter().for_each(|pid| _ = signal(pid, Signal::KILL));
    Ok(())
}

fn find(mark: &[u8]) -> io::Result<BTreeSet<i32>> {
    let (mut left, mut children) = (Vec::new(), BTreeMap::<i32, Vec<i32>>::new());
    for pid in fs::read_dir("/proc")?.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok()) {
        let variables = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        if variables.split(|byte| *byte == 0).any(|variable| variable == mark) {
            left.push(pid);
        } else if let Some(parent) = parent_of(pid) {
            children.entry(parent).or_default().push(pid);
        }
    }
    let mut found = BTreeSet::new();
    while let Some(pid) = left.pop() {
        found.insert(pid);
        left.extend(children.remove(&pid).unwrap_or_default());
    }
    Ok(found)
}

fn parent_of(pid: i32) -> Option<i32> {
    let facts = fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The program's name comes before the parent's id, in brackets, and may contain any character.
    let after_name = facts.rsplit(|byte| *byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(1)?.parse().ok()
}
