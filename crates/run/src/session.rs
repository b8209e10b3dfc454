//! One command from its start to its end, over as many connections as that takes.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use crate::agent::{self, Plan};
use crate::door::{Door, Hangup};
use crate::frame::{DOWNLOAD, Frame, Kind, STDIN, STDOUT, UPLOAD};
use crate::knock::Knocking;
use crate::link::Link;
use crate::stop::Stop;
use crate::streams::{Streams, Written};
use crate::verdict::Verdict;
use crate::{Error, ErrorKind};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// The time limit of one try to log in and hear the agent. It is long because a full VM can be slow.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long to wait for the agent to remove the job's directory. The agent does so whether or not anyone waits.
const TIDY_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct Session<'a> {
    plan: Plan<'a>,
    door: &'a Door,
    note: &'a dyn Fn(&str),
    streams: Streams<'a>,
    /// The name of the command's systemd unit. Each try gets a new name until an agent is heard from, and an agent
    /// starts nothing before then.
    name: String,
    link: Link,
    contact: Contact,
    /// When the link last delivered a frame or, if it has delivered none, when it was opened.
    heard: Instant,
    progress: Progress,
    stop: Option<Stop>,
    /// The signal of `--on-drain`, once the VM drains.
    drain: Option<u8>,
}

enum Contact {
    NotYet(Knocking),
    Attached,
    /// The connection has been broken since this time.
    Broken(Instant),
}

enum Progress {
    /// The command is not known to have ended.
    Running,
    /// The command has ended, and its files are on their way.
    Fetching,
    Reported(Result<Verdict, Error>),
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        plan: Plan<'a>,
        door: &'a Door,
        streams: Streams<'a>,
        note: &'a dyn Fn(&str),
    ) -> Self {
        let (name, contact) = (new_name(), Contact::NotYet(Knocking::new(door)));
        let link = Link::open(door, plan.begin(&name), Duration::ZERO);
        let (heard, progress) = (Instant::now(), Progress::Running);
        Self {
            plan,
            door,
            note,
            streams,
            name,
            link,
            contact,
            heard,
            progress,
            stop: None,
            drain: None,
        }
    }

    pub(crate) async fn run(
        mut self,
        signals: &mut mpsc::UnboundedReceiver<u8>,
    ) -> Result<Verdict, Error> {
        let mut beats = interval((self.plan.grace / 6).min(Duration::from_secs(1)));
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.is_over() {
            while self.is_attached()
                && let Some(frame) = self.streams.next_frame()
            {
                self.link.send(frame);
            }
            let Streams { upload, stdin, written, .. } = &mut self.streams;
            let fill = async {
                tokio::select! {
                    filled = upload.fill() => filled,
                    filled = stdin.fill() => filled,
                }
            };
            let is_running = self.stop.is_none() && matches!(self.progress, Progress::Running);
            let on_drain =
                self.plan.command.on_drain.filter(|_| is_running && self.drain.is_none());
            tokio::select! {
                heard = self.link.next() => match heard {
                    Ok(frame) => self.hear(frame)?,
                    Err(hangup) => self.reconnect(&hangup)?,
                },
                filled = fill => if let Err(cause) = filled {
                    self.fail(Error::other(format!("cannot read the command's input: {cause}")));
                },
                Some(written) = written.recv() => self.wrote(written),
                _ = beats.tick() => self.beat()?,
                Some(signal) = signals.recv() => self.interrupt(signal),
                loss = self.plan.seat.lost(), if is_running => self.fail(loss.into()),
                drain = self.plan.seat.draining(), if on_drain.is_some() => {
                    (self.note)(&format!("{} drains: {}", self.plan.seat.vm_id(), drain.reason));
                    self.drain = on_drain;
                    self.send_signals();
                }
            }
        }
        self.finish().await
    }

    fn is_attached(&self) -> bool {
        matches!(self.contact, Contact::Attached)
    }

    fn is_over(&self) -> bool {
        let is_whole = match &self.progress {
            Progress::Reported(Ok(_)) => self.streams.are_complete(),
            // An agent that could not begin has no streams to end.
            Progress::Reported(Err(error)) => {
                error.kind() != ErrorKind::Other || self.streams.are_complete()
            }
            _ => false,
        };
        let is_given_up =
            |stop: &Stop| matches!(self.contact, Contact::NotYet(_)) || stop.is_overdue();
        is_whole || self.stop.as_ref().is_some_and(is_given_up)
    }

    async fn finish(mut self) -> Result<Verdict, Error> {
        let has_ended = !matches!(self.progress, Progress::Running);
        if self.is_attached() && has_ended {
            self.link.send(Frame::new(Kind::Done, 0, 0));
            _ = timeout(TIDY_PATIENCE, async { while self.link.next().await.is_ok() {} }).await;
        }
        if has_ended
            && self.stop.is_some()
            && !self.plan.command.fetch.is_empty()
            && !self.streams.output(DOWNLOAD).is_complete()
        {
            (self.note)("not all of the command's files were fetched");
        }
        let has_stopped = has_ended || matches!(self.contact, Contact::NotYet(_));
        match (self.stop.map(|stop| stop.outcome), self.progress) {
            (None, Progress::Reported(verdict)) => verdict,
            (None, _) => unreachable!("it is over"),
            (Some(outcome), _) if has_stopped => outcome.map(Verdict::of),
            (Some(Err(error)), _) if error.kind() == ErrorKind::VmLost => Err(error),
            (Some(outcome), _) => Err(ErrorKind::Unconfirmed.error(format!(
                "{}, and the VM has not confirmed that the command stopped; it ends it within {:?}",
                outcome.map_or_else(|error| error.to_string(), |_| "interrupted".into()),
                self.plan.grace
            ))),
        }
    }

    fn hear(&mut self, Frame { kind, stream, number, bytes }: Frame) -> Result<(), Error> {
        self.heard = Instant::now();
        if !self.is_attached() {
            self.attach();
        }
        let output = self.streams.outputs.get_mut(usize::from(stream.wrapping_sub(STDOUT)));
        let garbled = || Error::fault(&self.plan.seat.vm_id(), "it garbled the command's output");
        match (kind, stream, output) {
            (Kind::Data, _, Some(output)) => output.take(number, bytes).ok_or_else(garbled)?,
            (Kind::End, _, Some(output)) => output.has_ended = true,
            (Kind::Ack, UPLOAD, _) => self.streams.upload.ack(number),
            (Kind::Ack, STDIN, _) => self.streams.stdin.ack(number),
            (Kind::Note, ..) => (self.note)(&String::from_utf8_lossy(&bytes)),
            (Kind::Ended, ..) if matches!(self.progress, Progress::Running) => {
                self.progress = Progress::Fetching
            }
            (Kind::Exit, ..) if bytes == b"gone " => {
                return Err(self.out_of_touch("it has no trace of the command"));
            }
            (Kind::Exit, ..) => {
                let verdict = Verdict::parse(
                    &String::from_utf8_lossy(&bytes),
                    number,
                    &self.plan.seat.vm_id(),
                );
                self.progress = Progress::Reported(verdict);
            }
            _ => {}
        }
        if self.is_fetching() {
            self.stop.iter_mut().for_each(Stop::wait_longer);
        }
        Ok(())
    }

    fn is_fetching(&self) -> bool {
        !matches!(self.progress, Progress::Running) && !self.streams.output(DOWNLOAD).is_complete()
    }

    /// Marks the connection as working, and sends again whatever the last connection may have lost.
    fn attach(&mut self) {
        if matches!(std::mem::replace(&mut self.contact, Contact::Attached), Contact::Broken(_)) {
            (self.note)("connected again");
        }
        self.streams.upload.rewind();
        self.streams.stdin.rewind();
        (STDOUT..=DOWNLOAD).for_each(|stream| self.acknowledge(stream));
        self.send_signals();
    }

    fn reconnect(&mut self, hangup: &Hangup) -> Result<(), Error> {
        let (vm, now) = (self.plan.seat.vm_id(), Instant::now());
        let (program, pause) = match &mut self.contact {
            Contact::NotYet(knocking) => {
                let pause = knocking.failed(self.door, &vm, hangup, self.note)?;
                self.name = new_name();
                (self.plan.begin(&self.name), pause)
            }
            Contact::Attached => {
                let (said, grace) = (hangup.summary(), self.plan.grace);
                if self.stop.is_none() {
                    (self.note)(&format!(
                        "lost the connection to {vm} ({said}); the command runs on for {grace:?} without it"
                    ));
                }
                self.contact = Contact::Broken(now);
                (agent::resume(&self.name), Duration::ZERO)
            }
            Contact::Broken(_) => (agent::resume(&self.name), RETRY_PAUSE),
        };
        (self.link, self.heard) = (Link::open(self.door, program, pause), now);
        Ok(())
    }

    fn beat(&mut self) -> Result<(), Error> {
        self.send(Frame::new(Kind::Beat, 0, 0));
        let grace = self.plan.grace;
        let limit = match self.contact {
            Contact::NotYet(_) => LOGIN_TIMEOUT,
            Contact::Attached => (grace / 3).clamp(Duration::from_secs(2), Duration::from_secs(15)),
            Contact::Broken(since) if since.elapsed() > grace => {
                return Err(self.out_of_touch("it could not be reached"));
            }
            Contact::Broken(_) => (grace / 3).clamp(Duration::from_secs(10), LOGIN_TIMEOUT),
        };
        if self.heard.elapsed() > limit {
            self.reconnect(&Hangup::because(format!("no answer for {limit:.0?}")))?;
        }
        Ok(())
    }

    fn wrote(&mut self, (stream, outcome): Written) {
        let output = &mut self.streams.outputs[usize::from(stream - STDOUT)];
        match outcome {
            Ok(count) => output.written += count as u64,
            Err(cause) => {
                output.is_closed = true;
                // A broken pipe means that a reader such as `head` has had enough. The command then finds its pipe
                // closed, as it would if it ran locally.
                if cause.kind() != std::io::ErrorKind::BrokenPipe {
                    self.fail(Error::other(format!("cannot write the command's output: {cause}")));
                }
            }
        }
        self.acknowledge(stream);
    }

    fn acknowledge(&self, stream: u8) {
        let output = self.streams.output(stream);
        let kind = if output.is_closed { Kind::Close } else { Kind::Ack };
        self.send(Frame::new(kind, stream, output.written));
    }

    fn interrupt(&mut self, signal: u8) {
        if self.stop.is_none() && self.is_fetching() && !self.plan.command.fetch.is_empty() {
            (self.note)(
                "the command has ended, and its files are being fetched; another signal gives them up",
            );
        }
        match &mut self.stop {
            Some(stop) => stop.insist(!matches!(self.progress, Progress::Running)),
            None => self.stop = Some(Stop::by_signal(signal)),
        }
        self.send_signals();
    }

    fn fail(&mut self, error: Error) {
        self.stop.get_or_insert_with(|| Stop::by_failure(error));
        self.send_signals();
    }

    fn send_signals(&self) {
        let stop = self.stop.as_ref().map(|stop| (Kind::Stop, stop.signal));
        if let Some((kind, signal)) = stop.or(self.drain.map(|signal| (Kind::Drain, signal))) {
            self.send(Frame::new(kind, 0, signal.into()));
        }
    }

    fn send(&self, frame: Frame) {
        if self.is_attached() {
            self.link.send(frame);
        }
    }

    /// The error for a VM that has been out of contact for so long that the agent has ended the command. If the command
    /// was being stopped anyway, the error's kind keeps it from being run again.
    fn out_of_touch(&self, why: &str) -> Error {
        let is_unwanted = self.stop.as_ref().is_some_and(|stop| {
            !stop.outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::VmLost)
        });
        let kind = if is_unwanted { ErrorKind::Other } else { ErrorKind::VmLost };
        let (vm, grace) = (self.plan.seat.vm_id(), self.plan.grace);
        kind.error(format!("{vm} ends a command after {grace:?} without a connection, and {why}"))
    }
}

fn new_name() -> String {
    format!("fleetfit-{:016x}", rand::random::<u64>())
}
