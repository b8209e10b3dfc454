//! Finds a VM's processes by the lock file that they hold open, never by a stored process id.

use std::io;
use std::path::Path;

/// Kills every process that has this file as its standard input: QEMU, and any wrapper around it.
#[cfg(target_os = "linux")]
pub(super) fn kill_readers(lock: &Path) -> io::Result<()> {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use rustix::io::Errno;
    use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

    // Held open, so that its inode's number cannot pass to another file during the search.
    let Some(lock) = super::if_present(fs::File::open(lock))? else { return Ok(()) };
    let wanted = lock.metadata()?;
    let reads_it = |pid: &i32| {
        fs::metadata(format!("/proc/{pid}/fd/0"))
            .is_ok_and(|input| (input.dev(), input.ino()) == (wanted.dev(), wanted.ino()))
    };
    let pids = fs::read_dir("/proc")?.filter_map(|e| e.ok()?.file_name().to_str()?.parse().ok());
    for pid in pids.filter(reads_it).filter_map(Pid::from_raw) {
        // A pidfd always refers to the same process. Checking again after opening it proves that the process is ours.
        let killed = pidfd_open(pid, PidfdFlags::empty()).and_then(|process| {
            let still_ours = reads_it(&pid.as_raw_pid());
            if still_ours { pidfd_send_signal(process, Signal::KILL) } else { Ok(()) }
        });
        match killed {
            Ok(()) | Err(Errno::SRCH) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}

/// Never called, because the provider can be created only on Linux.
#[cfg(not(target_os = "linux"))]
pub(super) fn kill_readers(_lock: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
