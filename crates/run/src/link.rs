//! One connection to the agent, as frames in both directions.

use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::door::{Door, Hangup};
use crate::frame::{CHUNK, Frame};

/// The agent's first line. A login script may print anything before it.
const GREETING: &[u8] = b"fleetfit-agent\n";
const MAX_CHATTER: u64 = 1 << 20;

/// Dropping it ends the connection.
pub(crate) struct Link {
    out: mpsc::UnboundedSender<Vec<u8>>,
    heard: mpsc::Receiver<Result<Frame, Hangup>>,
    _task: AbortOnDropHandle<()>,
}

impl Link {
    /// Connects after `pause`, and has the VM run `program`.
    pub(crate) fn open(door: &Door, program: String, pause: Duration) -> Self {
        // The program goes over standard input, so that no argument or variable shows in a list of processes.
        let read = format!("import sys;exec(sys.stdin.buffer.read({}))", program.len());
        let ((out, input), (inbox, heard)) = (mpsc::unbounded_channel(), mpsc::channel(16));
        program.as_bytes().chunks(CHUNK).for_each(|part| _ = out.send(part.into()));
        let (output, from_vm) = tokio::io::duplex(4 * CHUNK);
        let connection = door.run(["python3".into(), "-ISc".into(), read], input, output);
        let task = tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            let (hangup, _) = tokio::join!(connection, listen(BufReader::new(from_vm), &inbox));
            _ = inbox.send(Err(hangup)).await;
        });
        Self { out, heard, _task: AbortOnDropHandle::new(task) }
    }

    /// Only once the agent has been heard. The streams' windows bound what can wait here.
    pub(crate) fn send(&self, frame: Frame) {
        _ = self.out.send(frame.encode());
    }

    pub(crate) async fn next(&mut self) -> Result<Frame, Hangup> {
        self.heard.recv().await.unwrap_or_else(|| Err(Hangup::default()))
    }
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
