//! One ssh connection to the agent.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::Login;
use crate::frame::Frame;

/// The agent's first line. A login script may print anything before it.
const GREETING: &[u8] = b"fleetfit-agent\n";
const MAX_CHATTER: u64 = 1 << 20;
const COMPLAINT_BYTES: usize = 2048;

/// Dropping it ends the connection.
pub(crate) struct Link {
    out: mpsc::UnboundedSender<Frame>,
    heard: mpsc::Receiver<Result<Frame, Hangup>>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub(crate) struct Hangup {
    /// ssh's own failures are 255. `None` if it was killed.
    pub(crate) code: Option<i32>,
    /// The end of what ssh and the agent wrote to standard error.
    pub(crate) complaint: String,
}

impl Hangup {
    /// A jump host's ssh speaks first, and the last line then says only that the connection closed.
    pub(crate) fn summary(&self) -> String {
        let lines: Vec<_> =
            self.complaint.lines().map(str::trim).filter(|it| !it.is_empty()).collect();
        if lines.is_empty() {
            "ssh gave no reason".into()
        } else {
            lines[lines.len().saturating_sub(3)..].join("; ")
        }
    }
}

impl Link {
    /// Connects after `pause`, and has the VM run `program`.
    pub(crate) fn open(login: &Login, program: String, pause: Duration) -> Self {
        // The program goes over standard input, so that no argument or variable shows in a list of processes.
        let read = format!("import sys;exec(sys.stdin.buffer.read({}))", program.len());
        let ssh =
            login.ssh(&["-T"], &["exec".into(), "python3".into(), "-ISc".into(), read.into()]);
        // A signal to the process group, such as Ctrl-C, must leave the connection up, since the word to stop goes over it.
        let mut command = tokio::process::Command::new("sh");
        command
            .args(["-c", r#"trap '' INT TERM HUP; exec "$0" "$@""#])
            .arg(ssh.get_program())
            .args(ssh.get_args());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.kill_on_drop(true);
        let ((out, outbox), (inbox, heard)) = (mpsc::unbounded_channel(), mpsc::channel(16));
        let task = tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            let hangup = carry(command, program, outbox, &inbox).await;
            let hangup =
                hangup.unwrap_or_else(|cause| Hangup { code: None, complaint: cause.to_string() });
            _ = inbox.send(Err(hangup)).await;
        });
        Self { out, heard, _task: AbortOnDropHandle::new(task) }
    }

    /// Only once the agent has been heard. The streams' windows bound what can wait here.
    pub(crate) fn send(&self, frame: Frame) {
        _ = self.out.send(frame);
    }

    pub(crate) async fn next(&mut self) -> Result<Frame, Hangup> {
        self.heard.recv().await.unwrap_or_else(|| Err(Hangup::default()))
    }
}

async fn carry(
    mut command: tokio::process::Command,
    program: String,
    mut outbox: mpsc::UnboundedReceiver<Frame>,
    inbox: &mpsc::Sender<Result<Frame, Hangup>>,
) -> std::io::Result<Hangup> {
    let mut ssh = command.spawn()?;
    let (mut stdin, stdout, stderr) = (ssh.stdin.take(), ssh.stdout.take(), ssh.stderr.take());
    let (stdin, stdout, mut stderr) =
        (stdin.as_mut().expect("a pipe"), stdout.expect("a pipe"), stderr.expect("a pipe"));
    let speak = async {
        let mut bytes = program.into_bytes();
        while stdin.write_all(&bytes).await.is_ok()
            && let Some(frame) = outbox.recv().await
        {
            bytes = frame.encode();
        }
        std::future::pending().await
    };
    let mut complaint = Vec::new();
    let note_complaints = async {
        keep_end(&mut stderr, &mut complaint).await;
        std::future::pending().await
    };
    tokio::select! {
        _ = listen(BufReader::new(stdout), inbox) => {}
        () = speak => {}
        () = note_complaints => {}
    }
    // A jump host's connection may hold standard error open long after.
    let status = tokio::time::timeout(Duration::from_secs(1), ssh.wait()).await.ok().transpose()?;
    _ = tokio::time::timeout(Duration::from_millis(50), keep_end(&mut stderr, &mut complaint))
        .await;
    let complaint = String::from_utf8_lossy(&complaint).trim().into();
    Ok(Hangup { code: status.and_then(|status| status.code()), complaint })
}

async fn listen(
    mut from: impl AsyncBufRead + Unpin,
    inbox: &mpsc::Sender<Result<Frame, Hangup>>,
) -> Option<()> {
    let (mut chatter, mut line) = ((&mut from).take(MAX_CHATTER), Vec::new());
    while !line.ends_with(GREETING) {
        line.clear();
        chatter.read_until(b'\n', &mut line).await.ok().filter(|count| *count > 0)?;
    }
    loop {
        inbox.send(Ok(Frame::read(&mut from).await.ok()?)).await.ok()?;
    }
}

async fn keep_end(from: &mut (impl AsyncRead + Unpin), text: &mut Vec<u8>) {
    while from.read_buf(text).await.is_ok_and(|count| count > 0) {
        text.drain(..text.len().saturating_sub(COMPLAINT_BYTES));
    }
}
