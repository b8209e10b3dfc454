//! Standard input for a command that runs on a VM, and that may never read its input.

use std::io::{self, Read};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// This process's standard input, read so that a background process is never suspended.
///
/// Reading a terminal from the background would suspend this process, and the VM would then end its command. So a
/// terminal is read only when it has input waiting, and only while this process is in the foreground.
pub(crate) struct Stdin;

impl Read for Stdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (stdin, pause) =
            (io::stdin(), Timespec::try_from(LOOK_EVERY).map_err(io::Error::other)?);
        while let Ok(foreground) = rustix::termios::tcgetpgrp(&stdin) {
            if foreground != rustix::process::getpgrp() {
                std::thread::sleep(LOOK_EVERY);
            } else if poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&pause))? > 0
                && rustix::termios::tcgetpgrp(&stdin) == Ok(foreground)
            {
                break;
            }
        }
        Ok(rustix::io::read(&stdin, buffer)?)
    }
}
