//! One run of the program: its input, its bounded output, and what becomes of its processes.

use std::io;
use std::os::fd::AsFd;
use std::process::{ExitStatus, Stdio};

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe::Sender;
use tokio::process::{Child, Command};

use crate::{Error, ErrorKind, Result};

const STDERR_BYTES: usize = 64 << 20;
/// How much of the end of standard error is quoted in an error. This and `PROBLEM_CHARS` together fit in a message.
const TAIL_BYTES: usize = 500;
const PROBLEM_CHARS: usize = 400;
/// The smallest capacity that a pipe can have, so a write of this size to an empty pipe never blocks.
const PIPE_BYTES: usize = 4096;
const CHUNK_BYTES: usize = 16 << 10;

/// Runs the program, and returns when it exits, even if its children still hold its pipes. Its whole process group is
/// killed if the program fails, or if this future is dropped first.
pub(super) async fn run(
    command: &[String],
    verb: &str,
    input: &[u8],
    stdout_bytes: usize,
) -> Result<Output> {
    let Some((program, arguments)) = command.split_first() else {
        return Err(ErrorKind::Invalid.error("command names no program"));
    };
    // Descriptors that the daemon inherited would otherwise stay open for as long as a local VM lives.
    close_fds::set_fds_cloexec_threadsafe(3, &[]);
    let (reader, stdin, rest) = prefilled(input).map_err(|cause| unstarted(program, &cause))?;
    let mut child = (Command::new(program).args(arguments).arg(verb).process_group(0))
        .stdin(reader)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|cause| unstarted(program, &cause))?;
    let mut run = Run {
        group: child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)),
        output: Output { call: format!("`{program} {verb}`"), ..Output::default() },
        stdout_bytes,
        stderr_seen: 0,
    };
    match run.follow(&mut child, stdin, rest).await {
        Ok(()) => Ok(std::mem::take(&mut run.output)),
        Err(cause) => {
            run.kill();
            Err(run.output.error(ErrorKind::Unknown, &format!("was stopped: {cause}")))
        }
    }
}

#[derive(Default)]
pub(super) struct Output {
    call: String,
    pub(super) status: ExitStatus,
    pub(super) stdout: Vec<u8>,
    stderr_tail: Vec<u8>,
}

impl Output {
    pub(super) fn error(&self, kind: ErrorKind, problem: &str) -> Error {
        let (call, stderr) = (&self.call, String::from_utf8_lossy(&self.stderr_tail));
        match stderr.trim() {
            "" => kind.error(format!("{call} {problem}")),
            tail => kind.error(format!("{call} {problem:.PROBLEM_CHARS$}; stderr: {tail}")),
        }
    }
}

fn unstarted(program: &str, cause: &io::Error) -> Error {
    let kind = match Errno::from_io_error(cause) {
        // These errors are temporary, and clear up without a change to the settings.
        Some(Errno::AGAIN | Errno::NOMEM | Errno::MFILE | Errno::NFILE | Errno::TXTBSY) => {
            ErrorKind::Throttled
        }
        _ => ErrorKind::Invalid,
    };
    kind.error(format!("cannot start {program:?}: {cause}"))
}

struct Run {
    /// The process group to kill. `None` once it has been killed, or once the program has succeeded and
    /// its children may keep running.
    group: Option<Pid>,
    output: Output,
    stdout_bytes: usize,
    stderr_seen: usize,
}

impl Run {
    async fn follow(
        &mut self,
        child: &mut Child,
        mut stdin: Sender,
        input: &[u8],
    ) -> io::Result<()> {
        let (Some(mut stdout), Some(mut stderr)) = (child.stdout.take(), child.stderr.take())
        else {
            unreachable!("both are piped");
        };
        // A program need not read its request, so a broken pipe is no failure.
        let mut feed = std::pin::pin!(async move { _ = stdin.write_all(input).await });
        let (mut feeding, mut out_open, mut err_open) = (true, true, true);
        let (mut out, mut err) = (vec![0; CHUNK_BYTES], vec![0; CHUNK_BYTES]);
        self.output.status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                () = &mut feed, if feeding => feeding = false,
                read = stdout.read(&mut out), if out_open => {
                    let bytes = &out[..read?];
                    out_open = !bytes.is_empty();
                    self.take_stdout(bytes)?;
                }
                read = stderr.read(&mut err), if err_open => {
                    let bytes = &err[..read?];
                    err_open = !bytes.is_empty();
                    self.take_stderr(bytes)?;
                }
            }
        };
        // Everything that the program wrote is in the pipes. Do not wait for end of file: a child may hold them open.
        self.take_stdout(&buffered(&stdout)?)?;
        self.take_stderr(&buffered(&stderr)?)?;
        if self.output.status.success() {
            self.group = None;
            discard_rest(stdout);
            discard_rest(stderr);
        }
        self.kill();
        Ok(())
    }

    fn take_stdout(&mut self, bytes: &[u8]) -> io::Result<()> {
        within("output", self.output.stdout.len() + bytes.len(), self.stdout_bytes)?;
        self.output.stdout.extend(bytes);
        Ok(())
    }

    fn take_stderr(&mut self, bytes: &[u8]) -> io::Result<()> {
        let tail = &mut self.output.stderr_tail;
        tail.extend(bytes);
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
        self.stderr_seen += bytes.len();
        within("error", self.stderr_seen, STDERR_BYTES)
    }

    fn kill(&mut self) {
        if let Some(group) = self.group.take() {
            // This fails only if no process that we may signal is left.
            _ = kill_process_group(group, Signal::KILL);
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.group.is_some() {
            self.kill();
            // A dropped call returns no error, so only the log can say where the program hung.
            let error = self.output.error(ErrorKind::Unknown, "was killed before it finished");
            tracing::warn!(%error, "a provider's program was abandoned");
        }
    }
}

fn within(stream: &str, bytes: usize, limit: usize) -> io::Result<()> {
    if bytes > limit {
        let limit = limit >> 20;
        return Err(io::Error::other(format!("it wrote over {limit} MiB to standard {stream}")));
    }
    Ok(())
}

/// Reads what a pipe holds at this moment. This asks the kernel, because tokio may not have seen the last write yet.
fn buffered(pipe: impl AsFd) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; rustix::io::ioctl_fionread(&pipe)? as usize];
    let mut filled = 0;
    while filled < bytes.len() {
        match rustix::io::read(&pipe, &mut bytes[filled..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => filled += read,
        }
    }
    Ok(bytes)
}

/// Starts `cat` to discard whatever the program's children still write to a pipe. Without a reader, a child would die
/// of SIGPIPE at its next write. The reader is a separate process so that it can outlive the daemon, as the child does.
/// It exits when the child closes the pipe.
fn discard_rest<Pipe: AsFd + TryInto<Stdio, Error = io::Error>>(pipe: Pipe) {
    if rustix::io::read(&pipe, &mut [0]) == Ok(0) {
        return;
    }
    let reader = pipe.try_into().and_then(|pipe| {
        let mut cat = Command::new("cat");
        cat.stdin(pipe).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn()
    });
    if let Err(error) = reader {
        tracing::warn!(%error, "cannot start `cat` to discard a background process's output");
    }
}

/// Creates a pipe that already holds the request, or as much of it as is sure to fit. Returns the pipe's two ends and
/// the rest of the request.
///
/// Without this, a daemon killed just after starting the program would leave it an empty request. A careless script
/// would then launch a VM that has no id and can never be found.
fn prefilled(input: &[u8]) -> io::Result<(io::PipeReader, Sender, &[u8])> {
    let ((reader, mut writer), (first, rest)) =
        (io::pipe()?, input.split_at(input.len().min(PIPE_BYTES)));
    io::Write::write_all(&mut writer, first)?;
    Ok((reader, Sender::from_owned_fd(writer.into())?, rest))
}
