//! A command that is ready to run, on one job or on several in turn.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::time::Duration;

use fleetfit_client::{Client, Job};
use tokio::sync::mpsc;

use crate::frame::{DOWNLOAD, STDERR, STDIN, STDOUT, UPLOAD};
use crate::session::{Session, Streams};
use crate::streams::{Incoming, Outgoing};
use crate::{Command, End, Error, Login, Route, files};

/// Its output goes to this process's standard output and error.
pub struct Run {
    command: Command,
    route: Route,
    upload: File,
    stdin: Outgoing,
}

impl Run {
    /// Checks what it can, and packs the files to copy, so that a mistake costs no VM.
    pub fn prepare(
        mut command: Command,
        route: Route,
        stdin: impl Read + Send + 'static,
    ) -> Result<Self, Error> {
        command.validate()?;
        for path in &mut command.fetch {
            *path = files::within(path).ok_or_else(|| {
                Error::other(format!(
                    "cannot fetch {}; give a relative path within the job's directory",
                    path.display()
                ))
            })?;
        }
        if let Some(file) = command.fetch_to.ancestors().find(|path| path.is_file()) {
            return Err(Error::other(format!(
                "cannot fetch into {}, which is a file",
                file.display()
            )));
        }
        route.check()?;
        let (upload, stdin) =
            (files::pack(&command.copy)?, Outgoing::new(STDIN, stdin, command.is_repeatable));
        Ok(Self { command, route, upload, stdin })
    }

    /// Runs it to its end on a job that has a lease. `signals` are the caller's, by number: the first is
    /// passed on, and a second kills. `note` is told of waits and breaks, and must not block.
    pub async fn on(
        &mut self,
        client: &Client,
        job: &Job,
        signals: &mut mpsc::UnboundedReceiver<u8>,
        note: &dyn Fn(&str),
    ) -> Result<End, Error> {
        if !self.stdin.restart() {
            return Err(Error::other(
                "the command cannot be run again, as too much of its input has been read",
            ));
        }
        let login = tokio::select! {
            login = self.login(client, job, note) => login?,
            loss = job.lost() => return Err(loss.into()),
            Some(signal) = signals.recv() => return Ok(End::Interrupted(signal)),
        };
        let cannot_open =
            |cause| Error::other(format!("cannot open a stream or a temporary file: {cause}"));
        let download = tempfile::tempfile().map_err(cannot_open)?;
        let streams = streams(&self.upload, &mut self.stdin, &download).map_err(cannot_open)?;
        let session = Session::new(&self.command, job, &login, streams, note)?;
        let (end, has_all) = tokio::select! {
            outcome = session.run(signals) => outcome?,
            never = login.keep_fresh(client) => match never {},
        };
        if self.command.fetch.is_empty() || matches!(end, End::Interrupted(_)) {
            return Ok(end);
        }
        let unpack =
            || files::unpack(from_start(&download)?, &self.command.fetch, &self.command.fetch_to);
        unpack().map_err(|cause| {
            Error::other(format!(
                "cannot keep the fetched files: {}",
                fleetfit_text::causes(&cause)
            ))
        })?;
        match end {
            End::Exited(0) if !has_all => Err(Error::other(
                "the command succeeded, but not all of its files could be fetched",
            )),
            end => Ok(end),
        }
    }

    /// Waits out an outage of the daemon, as the job does.
    async fn login(&self, client: &Client, job: &Job, note: &dyn Fn(&str)) -> Result<Login, Error> {
        for tries in 0u64.. {
            match Login::new(client, job.id(), self.route.clone()).await? {
                Ok(login) => return Ok(login),
                Err(outage) if outage.kind() == fleetfit_client::ErrorKind::Unavailable => {
                    if tries % 60 == 0 {
                        note(&format!("waiting for the daemon to grant a login: {outage}"));
                    }
                }
                // The job's own end says more, and is about to be heard.
                Err(refusal) if refusal.reason() == "JOB_NOT_RUNNING" => {}
                Err(refusal) => return Err(refusal.into()),
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        unreachable!("the count has no end")
    }
}

fn streams<'a>(upload: &File, stdin: &'a mut Outgoing, download: &File) -> io::Result<Streams<'a>> {
    let (report, written) = mpsc::unbounded_channel();
    let sinks = [
        (STDOUT, File::from(io::stdout().as_fd().try_clone_to_owned()?)),
        (STDERR, File::from(io::stderr().as_fd().try_clone_to_owned()?)),
        (DOWNLOAD, download.try_clone()?),
    ];
    let outputs = sinks.map(|(stream, sink)| Incoming::new(stream, sink, report.clone()));
    let upload = Outgoing::new(UPLOAD, ReadAt(upload.try_clone()?, 0), false);
    Ok(Streams { upload, stdin, outputs, written })
}

fn from_start(mut file: &File) -> io::Result<&File> {
    file.rewind().map(|()| file)
}

/// Has a position of its own, since the thread of an earlier try may still be reading the same file.
struct ReadAt(File, u64);

impl Read for ReadAt {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(&self.0, buffer, self.1)
            .inspect(|count| self.1 += *count as u64)
    }
}
