//! One connection to the agent, as frames in both directions.

use std::time::Duration;

use fleetfit_agent::program::{command_for, hear_greeting};
use tokio::io::{AsyncBufRead, BufReader};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::door::{Door, Hangup};
use crate::frame::{CHUNK, Frame};

/// A connection to the agent. Dropping it ends the connection.
pub(crate) struct Link {
    out: mpsc::UnboundedSender<Vec<u8>>,
    heard: mpsc::Receiver<Result<Frame, Hangup>>,
    _task: AbortOnDropHandle<()>,
}

impl Link {
    /// Connects after `pause`, and has the VM run `program`.
    pub(crate) fn open(door: &Door, program: String, pause: Duration) -> Self {
        let words = command_for(&program);
        let ((out, input), (inbox, heard)) = (mpsc::unbounded_channel(), mpsc::channel(16));
        program.as_bytes().chunks(CHUNK).for_each(|part| _ = out.send(part.into()));
        let (output, from_vm) = tokio::io::duplex(4 * CHUNK);
        let connection = door.run(words, input, output);
        let task = tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            let (hangup, _) = tokio::join!(connection, listen(BufReader::new(from_vm), &inbox));
            _ = inbox.send(Err(hangup)).await;
        });
        Self { out, heard, _task: AbortOnDropHandle::new(task) }
    }

    /// Queues a frame. Call this only after the agent has been heard from. The queue has no bound of its own, but the
    /// streams' windows limit what can wait in it.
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
    hear_greeting(&mut from).await?;
    loop {
        inbox.send(Ok(Frame::read(&mut from).await.ok()?)).await.ok()?;
    }
}
