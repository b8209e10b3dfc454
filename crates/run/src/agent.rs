//! The Python programs that call the agent on the VM: one starts a command, and one reconnects to it.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fleetfit_agent::program::{self, bytes};

use crate::Command;
use crate::seat::Seat;

/// One start of a command on one job.
pub(crate) struct Plan<'a> {
    pub(crate) command: &'a Command,
    pub(crate) seat: Seat<'a>,
    /// The agent ends the command if it hears nothing from this side for this long.
    pub(crate) grace: Duration,
    pub(crate) upload_size: u64,
}

impl Plan<'_> {
    /// Returns a program that starts the command, in a folder and a systemd unit called `name`.
    pub(crate) fn begin(&self, name: &str) -> String {
        let (command, share) = (self.command, self.seat.share());
        let fetch = command.fetch.iter().map(|path| bytes(path.as_os_str().as_bytes()) + ",");
        let arguments = [
            ("name", format!("{name:?}")),
            ("script", bytes(&command.script().text(&share, name))),
            ("grace", self.grace.as_secs_f64().to_string()),
            ("cpu_millis", or_none(share.cpu_millis)),
            ("memory", or_none(share.memory)),
            ("timeout", or_none(command.timeout.map(|it| it.as_secs_f64()))),
            ("upload_size", self.upload_size.to_string()),
            ("fetch", format!("({})", String::from_iter(fetch))),
            ("is_container", if command.image.is_some() { "True" } else { "False" }.into()),
        ];
        let arguments = String::from_iter(arguments.map(|(key, value)| format!("{key}={value},")));
        program(&format!("from fleetfit_agent.plan import Plan\nlogin.begin(Plan({arguments}))"))
    }
}

/// Returns a program that reconnects to the command that was started under this name.
pub(crate) fn resume(name: &str) -> String {
    program(&format!("login.resume({name:?})"))
}

fn program(call: &str) -> String {
    program::calling(&format!("from fleetfit_agent import login\n{call}"))
}

fn or_none(number: Option<impl ToString>) -> String {
    number.map_or("None".into(), |number| number.to_string())
}
