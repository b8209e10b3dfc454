//! The tries to reach a VM that has not answered yet: whether to try again, when, and what to tell the user.

use std::time::Duration;

use tokio::time::Instant;

use crate::door::{Door, Hangup};
use crate::{Error, ErrorKind};

/// The least time for which to keep trying, even if the VM should have finished setting itself up.
const LEAST_PATIENCE: Duration = Duration::from_secs(30);
const NOTE_EVERY: Duration = Duration::from_secs(20);
/// The first and the longest pause between tries while nothing listens on the VM.
const PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(4));
/// The first and the longest pause after a refused login. From OpenSSH 9.8 on, each refusal adds 5 s to a penalty that
/// runs down as time passes, and at 15 s sshd shuts the address out. These pauses keep the penalty under 10 s.
const PAUSES_WHEN_REFUSED: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(8));

const UNREACHABLE: &str = "a firewall or security group may not allow ssh, which `fleetfit doctor` checks, or a private address may need --jump";

pub(crate) struct Knocking {
    /// When to give up. `None` for a connection through the daemon, since the job itself outlasts any outage of that.
    deadline: Option<Instant>,
    pause: Duration,
    next_note: Instant,
}

impl Knocking {
    pub(crate) fn new(door: &Door) -> Self {
        let deadline = match door {
            Door::Ssh(login) => {
                let left = login.grant.set_up_time_left.and_then(|it| Duration::try_from(it).ok());
                Some(Instant::now() + left.unwrap_or_default().max(LEAST_PATIENCE))
            }
            Door::Here(_) => Some(Instant::now()),
            Door::Daemon { .. } => None,
        };
        Self { deadline, pause: Duration::ZERO, next_note: Instant::now() }
    }

    /// Handles a failed try. Returns the pause before the next try, or an error if it is time to give up.
    pub(crate) fn failed(
        &mut self,
        door: &Door,
        vm: &str,
        hangup: &Hangup,
        note: &dyn Fn(&str),
    ) -> Result<Duration, Error> {
        let (now, said) = (Instant::now(), hangup.summary());
        let has = |words: &str| hangup.complaint.contains(words);
        let is_denied = has("Permission denied (");
        let refuses_login =
            matches!(door, Door::Ssh(login) if is_denied && has(&format!("{}@", login.grant.user)));
        let is_late = self.deadline.is_some_and(|deadline| now >= deadline);
        if hangup.is_refusal {
            return Err(Error::other(said));
        } else if has("Host key verification failed") && has(vm) {
            let why = "its host key is wrong, so nothing was sent to it; it may be from before the pool had this ssh secret";
            return Err(Error::fault(vm, why));
        } else if has("Host key verification failed")
            || has("jumphost loop")
            || is_denied && !refuses_login
        {
            return Err(Error::other(format!(
                "ssh cannot get past a host on the way to {vm}: {said}"
            )));
        } else if hangup.code.is_some() {
            return Err(Error::fault(vm, &format!("it needs python3, as cloud-init does: {said}")));
        } else if is_late && refuses_login {
            let why = format!("it refuses the login, so cloud-init may have failed: {said}");
            return Err(Error::fault(vm, &why));
        } else if is_late {
            return Err(
                ErrorKind::VmLost.error(format!("cannot reach {vm}: {said}; {UNREACHABLE}"))
            );
        }
        if now >= self.next_note {
            self.next_note = now + NOTE_EVERY;
            // Every new VM refuses logins until cloud-init has made the user, so do not report the refusal as a
            // problem.
            note(&match refuses_login {
                true => format!("waiting for {vm} to finish setting itself up"),
                // A VM that is booting soon answers or refuses. A firewall never does either.
                false if has("timed out") => {
                    format!("{vm} does not answer yet ({said}); if that lasts, {UNREACHABLE}")
                }
                false => format!("waiting for {vm} to allow logins ({said})"),
            });
        }
        Ok(self.next_pause(refuses_login))
    }

    fn next_pause(&mut self, was_refused: bool) -> Duration {
        let (first, longest) = if was_refused { PAUSES_WHEN_REFUSED } else { PAUSES };
        self.pause = (2 * self.pause).clamp(first, longest);
        // Add jitter, so that jobs that were placed together do not all retry together.
        self.pause.mul_f64(rand::random_range(1.0..1.25))
    }
}
