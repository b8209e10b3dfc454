//! One command from its start to its end, over as many connections as that takes.

use std::time::Duration;

use fleetfit_client::Job;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use crate::frame::{Frame, Kind, STDIN, STDOUT, UPLOAD};
use crate::link::{Hangup, Link};
use crate::streams::{Incoming, Outgoing, Written};
use crate::{Command, End, Error, ErrorKind, Login};

const SIGKILL: u8 = 9;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// For one try to log in and hear the agent. A packed VM can be slow.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
/// Even a VM that should be set up by now gets this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(30);
const NOTE_EVERY: Duration = Duration::from_secs(20);
/// For word that a command has stopped. The agent kills it ten seconds after a signal.
const STOP_PATIENCE: Duration = Duration::from_secs(20);
/// A signal this soon after the first is its echo: `timeout` sends one to a process and one to its group.
const ECHO: Duration = Duration::from_millis(250);
const KILL_PATIENCE: Duration = Duration::from_secs(5);
/// For the agent to remove the job's directory. It does so whether or not anyone waits.
const TIDY_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct Streams<'a> {
    pub(crate) upload: Outgoing,
    pub(crate) stdin: &'a mut Outgoing,
    /// From [`STDOUT`] on.
    pub(crate) outputs: [Incoming; 3],
    pub(crate) written: mpsc::UnboundedReceiver<Written>,
}

pub(crate) struct Session<'a> {
    command: &'a Command,
    job: &'a Job,
    login: &'a Login,
    note: &'a dyn Fn(&str),
    streams: Streams<'a>,
    /// The agent ends the command after this long without a word. Renewals leave two thirds of the lease.
    grace: Duration,
    /// Of the unit. It is new for each try until an agent is heard, and only then does one start anything.
    name: String,
    link: Link,
    contact: Contact,
    /// When the link last brought anything, or else was opened.
    heard: Instant,
    next_note: Instant,
    stop: Option<Stop>,
    /// How the command ended, and whether every file to fetch was there.
    exit: Option<Result<(End, bool), Error>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Contact {
    /// With the time to give up.
    NotYet(Instant),
    Attached,
    /// Since then.
    Broken(Instant),
}

/// The command is being stopped from this side.
struct Stop {
    signal: u8,
    outcome: Result<End, Error>,
    since: Instant,
    deadline: Instant,
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        command: &'a Command,
        job: &'a Job,
        login: &'a Login,
        streams: Streams<'a>,
        note: &'a dyn Fn(&str),
    ) -> Result<Self, Error> {
        let span = |span: Option<_>| span.and_then(|span| Duration::try_from(span).ok());
        let grace =
            span(job.record().lease).ok_or_else(|| Error::other("the job has no lease"))? / 2;
        let (name, now) = (new_name(), Instant::now());
        let patience = span(login.grant.set_up_time_left).unwrap_or_default().max(LEAST_PATIENCE);
        let link =
            Link::open(login, command.program(&job.record(), &name, true, grace), Duration::ZERO);
        let (contact, stop, exit) = (Contact::NotYet(now + patience), None, None);
        Ok(Self {
            command,
            job,
            login,
            note,
            streams,
            grace,
            name,
            link,
            contact,
            heard: now,
            next_note: now,
            stop,
            exit,
        })
    }

    pub(crate) async fn run(
        mut self,
        signals: &mut mpsc::UnboundedReceiver<u8>,
    ) -> Result<(End, bool), Error> {
        let mut beats = interval((self.grace / 6).min(Duration::from_secs(1)));
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.is_over() {
            let Streams { upload, stdin, written, .. } = &mut self.streams;
            while self.contact == Contact::Attached
                && let Some(frame) = upload.next_frame().or_else(|| stdin.next_frame())
            {
                self.link.send(frame);
            }
            tokio::select! {
                heard = self.link.next() => match heard {
                    Ok(frame) => self.hear(frame)?,
                    Err(hangup) => self.reconnect(&hangup)?,
                },
                filled = fill(upload, stdin) => if let Err(cause) = filled {
                    self.fail(Error::other(format!("cannot read the command's input: {cause}")));
                },
                Some(written) = written.recv() => self.wrote(written),
                _ = beats.tick() => self.beat()?,
                Some(signal) = signals.recv() => self.interrupt(signal),
                loss = self.job.lost(), if self.stop.is_none() && self.exit.is_none() => self.fail(loss.into()),
            }
        }
        self.finish().await
    }

    fn is_over(&self) -> bool {
        let is_whole =
            self.exit.is_some() && self.streams.outputs.iter().all(Incoming::is_complete);
        let is_given_up = |stop: &Stop| {
            matches!(self.contact, Contact::NotYet(_)) || stop.deadline <= Instant::now()
        };
        is_whole || self.stop.as_ref().is_some_and(is_given_up)
    }

    async fn finish(mut self) -> Result<(End, bool), Error> {
        if self.contact == Contact::Attached && self.exit.is_some() {
            self.link.send(Frame::new(Kind::Done, 0, 0));
            _ = timeout(TIDY_PATIENCE, async { while self.link.next().await.is_ok() {} }).await;
        }
        let has_stopped = self.exit.is_some() || matches!(self.contact, Contact::NotYet(_));
        match self.stop.map(|stop| stop.outcome) {
            None => self.exit.expect("it is over"),
            Some(Ok(end)) if has_stopped => Ok((end, true)),
            Some(Err(error)) if has_stopped || error.kind() == ErrorKind::VmLost => Err(error),
            Some(outcome) => Err(ErrorKind::Unconfirmed.error(format!(
                "{}, and the VM has not confirmed that the command stopped; it ends it within {:?}",
                outcome.map_or_else(|error| error.to_string(), |_| "interrupted".into()),
                self.grace
            ))),
        }
    }

    fn hear(&mut self, frame: Frame) -> Result<(), Error> {
        self.heard = Instant::now();
        if self.contact != Contact::Attached {
            self.attach();
        }
        let Frame { kind, stream, number, bytes } = frame;
        let output = self.streams.outputs.get_mut(usize::from(stream.wrapping_sub(STDOUT)));
        let garbled = || ErrorKind::VmFault.error("the VM garbled the command's output");
        match (kind, stream, output) {
            (Kind::Data, _, Some(output)) => output.take(number, bytes).ok_or_else(garbled)?,
            (Kind::End, _, Some(output)) => output.has_ended = true,
            (Kind::Ack, UPLOAD, _) => self.streams.upload.ack(number),
            (Kind::Ack, STDIN, _) => self.streams.stdin.ack(number),
            (Kind::Note, ..) => (self.note)(&String::from_utf8_lossy(&bytes)),
            (Kind::Exit, ..) => match String::from_utf8_lossy(&bytes).split_once(' ') {
                Some(("gone", _)) => {
                    return Err(self.out_of_touch("it has no trace of the command"));
                }
                Some(("fault", why)) => return Err(self.fault(why)),
                Some((how, detail)) => {
                    self.exit = Some(end(how, detail).map(|end| (end, number == 0)))
                }
                None => return Err(garbled()),
            },
            _ => {}
        }
        Ok(())
    }

    /// Says again whatever the last connection may have lost.
    fn attach(&mut self) {
        if matches!(std::mem::replace(&mut self.contact, Contact::Attached), Contact::Broken(_)) {
            (self.note)("connected again");
        }
        self.streams.upload.rewind();
        self.streams.stdin.rewind();
        (STDOUT..).take(self.streams.outputs.len()).for_each(|stream| self.report(stream));
        self.stop.iter().for_each(|stop| self.send(Frame::new(Kind::Stop, 0, stop.signal.into())));
    }

    fn reconnect(&mut self, hangup: &Hangup) -> Result<(), Error> {
        let (vm, now) = (self.job.vm_id(), Instant::now());
        let (said, grant) = (hangup.summary(), &self.login.grant);
        let has = |words: &str| hangup.complaint.contains(words);
        let refuses_login = has("Permission denied (") && has(&format!("{}@", grant.user));
        match self.contact {
            Contact::NotYet(_) if has("Host key verification failed") && has(&grant.vm_id) => {
                return Err(self.fault("its host key is wrong, so nothing was sent to it; it may be from before the pool had this ssh secret"));
            }
            Contact::NotYet(_)
                if has("Host key verification failed")
                    || has("jumphost loop")
                    || has("Permission denied (") && !refuses_login =>
            {
                return Err(Error::other(format!(
                    "ssh cannot get past a host on the way to {vm}: {said}"
                )));
            }
            Contact::NotYet(_) if hangup.code.is_some_and(|code| code != 255) => {
                return Err(self.fault(&format!(
                    "it needs python3, as cloud-init does, and room on its disk: {said}"
                )));
            }
            Contact::NotYet(deadline) if now >= deadline && refuses_login => {
                return Err(self.fault(&format!(
                    "it refuses the login, so cloud-init may have failed: {said}"
                )));
            }
            Contact::NotYet(deadline) if now >= deadline => {
                return Err(ErrorKind::VmLost
                    .error(format!("cannot reach {vm}, and may need --jump: {said}")));
            }
            Contact::NotYet(_) => {
                if now >= self.next_note {
                    self.next_note = now + NOTE_EVERY;
                    (self.note)(&format!("waiting for {vm} to allow logins ({said})"));
                }
                self.name = new_name();
            }
            Contact::Attached => {
                (self.note)(&format!(
                    "lost the connection to {vm} ({said}); the command runs on for {:?} without it",
                    self.grace
                ));
                self.contact = Contact::Broken(now);
            }
            Contact::Broken(_) => {}
        }
        let is_new = matches!(self.contact, Contact::NotYet(_));
        let pause = if self.contact == Contact::Broken(now) { Duration::ZERO } else { RETRY_PAUSE };
        let program = self.command.program(&self.job.record(), &self.name, is_new, self.grace);
        self.link = Link::open(self.login, program, pause);
        self.heard = now;
        Ok(())
    }

    fn beat(&mut self) -> Result<(), Error> {
        self.send(Frame::new(Kind::Beat, 0, 0));
        let limit = match self.contact {
            Contact::NotYet(_) => LOGIN_TIMEOUT,
            Contact::Attached => {
                (self.grace / 3).clamp(Duration::from_secs(2), Duration::from_secs(15))
            }
            Contact::Broken(since) if since.elapsed() > self.grace => {
                return Err(self.out_of_touch("it could not be reached"));
            }
            Contact::Broken(_) => (self.grace / 3).clamp(Duration::from_secs(10), LOGIN_TIMEOUT),
        };
        if self.heard.elapsed() > limit {
            self.reconnect(&Hangup {
                code: None,
                complaint: format!("no answer for {limit:.0?}"),
            })?;
        }
        Ok(())
    }

    fn wrote(&mut self, (stream, outcome): Written) {
        let output = &mut self.streams.outputs[usize::from(stream - STDOUT)];
        match outcome {
            Ok(count) => output.written += count as u64,
            Err(cause) => {
                output.is_closed = true;
                // A reader such as `head` has had enough, and the command learns that as it would here.
                if cause.kind() != std::io::ErrorKind::BrokenPipe {
                    self.fail(Error::other(format!("cannot write the command's output: {cause}")));
                }
            }
        }
        self.report(stream);
    }

    fn report(&self, stream: u8) {
        let output = &self.streams.outputs[usize::from(stream - STDOUT)];
        let kind = if output.is_closed { Kind::Close } else { Kind::Ack };
        self.send(Frame::new(kind, stream, output.written));
    }

    fn interrupt(&mut self, signal: u8) {
        match self.stop.take() {
            Some(stop) if stop.since.elapsed() < ECHO => self.stop = Some(stop),
            None => self.stop_with(signal, Ok(End::Interrupted(signal)), STOP_PATIENCE),
            Some(Stop { outcome, .. }) => self.stop_with(SIGKILL, outcome, KILL_PATIENCE),
        }
    }

    fn fail(&mut self, error: Error) {
        if self.stop.is_none() {
            self.stop_with(SIGKILL, Err(error), KILL_PATIENCE);
        }
    }

    fn stop_with(&mut self, signal: u8, outcome: Result<End, Error>, patience: Duration) {
        self.send(Frame::new(Kind::Stop, 0, signal.into()));
        self.stop = Some(Stop {
            signal,
            outcome,
            since: Instant::now(),
            deadline: Instant::now() + patience,
        });
    }

    fn send(&self, frame: Frame) {
        if self.contact == Contact::Attached {
            self.link.send(frame);
        }
    }

    fn fault(&self, why: &str) -> Error {
        ErrorKind::VmFault.error(format!("{} is at fault: {why}", self.job.vm_id()))
    }

    /// By now the agent has ended the command. One that was to stop must not be run again.
    fn out_of_touch(&self, why: &str) -> Error {
        let kind = if self.stop.is_some() { ErrorKind::Other } else { ErrorKind::VmLost };
        let (vm, grace) = (self.job.vm_id(), self.grace);
        kind.error(format!("{vm} ends a command after {grace:?} without a connection, and {why}"))
    }
}

async fn fill(upload: &mut Outgoing, stdin: &mut Outgoing) -> std::io::Result<()> {
    tokio::select! {
        filled = upload.fill() => filled,
        filled = stdin.fill() => filled,
    }
}

fn end(how: &str, detail: &str) -> Result<End, Error> {
    Ok(match (how, detail.parse()) {
        ("exited", Ok(code)) => End::Exited(code),
        ("killed", Ok(signal)) => End::Killed(signal),
        ("oom", _) => End::OutOfMemory,
        ("timeout", _) => End::TimedOut,
        _ => return Err(Error::other(detail)),
    })
}

fn new_name() -> String {
    format!("fleetfit-{:016x}", rand::random::<u64>())
}
