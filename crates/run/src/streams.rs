//! Byte streams that survive a broken connection. Each is read or written on its own thread, so that a stalled pipe
//! never holds up the heartbeat.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::sync::mpsc;

use crate::frame::{CHUNK, DOWNLOAD, Frame, Kind, STDERR, STDOUT, UPLOAD, WINDOW};

/// The most of a stream that is kept in order to send it again to another VM.
const MAX_KEPT: u64 = 64 << 20;

/// All five streams of one start of a command.
pub(crate) struct Streams<'a> {
    pub(crate) upload: Outgoing,
    pub(crate) stdin: &'a mut Outgoing,
    /// The streams from the VM, in the order of their ids, starting with [`STDOUT`].
    pub(crate) outputs: [Incoming; 3],
    pub(crate) written: mpsc::UnboundedReceiver<Written>,
}

impl<'a> Streams<'a> {
    pub(crate) fn new(upload: &File, stdin: &'a mut Outgoing, download: File) -> io::Result<Self> {
        let (report, written) = mpsc::unbounded_channel();
        let sinks = [
            (STDOUT, File::from(io::stdout().as_fd().try_clone_to_owned()?)),
            (STDERR, File::from(io::stderr().as_fd().try_clone_to_owned()?)),
            (DOWNLOAD, download),
        ];
        let outputs = sinks.map(|(stream, sink)| Incoming::new(stream, sink, report.clone()));
        let upload = Outgoing::new(UPLOAD, ReadAt(upload.try_clone()?, 0), false);
        Ok(Self { upload, stdin, outputs, written })
    }

    pub(crate) fn next_frame(&mut self) -> Option<Frame> {
        self.upload.next_frame().or_else(|| self.stdin.next_frame())
    }

    pub(crate) fn output(&self, stream: u8) -> &Incoming {
        &self.outputs[usize::from(stream - STDOUT)]
    }

    /// Whether all that the VM had to send has been passed on.
    pub(crate) fn are_complete(&self) -> bool {
        self.outputs.iter().all(Incoming::is_complete)
    }
}

/// Reads a file from its own offset, since the thread of an earlier try may still be reading the same file.
struct ReadAt(File, u64);

impl Read for ReadAt {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(&self.0, buffer, self.1)
            .inspect(|count| self.1 += *count as u64)
    }
}

/// Bytes on their way to the VM.
pub(crate) struct Outgoing {
    stream: u8,
    chunks: mpsc::Receiver<io::Result<Vec<u8>>>,
    /// The bytes that have been read from the source, starting at the offset `base`.
    buffer: VecDeque<u8>,
    base: u64,
    acked: u64,
    /// The offset sent on this connection. It is one past the end once the `End` frame has been sent too.
    sent: u64,
    has_ended: bool,
    keeps_all: bool,
}

impl Outgoing {
    pub(crate) fn new(stream: u8, mut source: impl Read + Send + 'static, keeps_all: bool) -> Self {
        let (sender, chunks) = mpsc::channel(1);
        std::thread::spawn(move || {
            let mut chunk = vec![0; CHUNK];
            while let Some(read) =
                Some(patiently(|| source.read(&mut chunk))).filter(|it| !matches!(it, Ok(0)))
                && sender.blocking_send(read.map(|count| chunk[..count].to_vec())).is_ok()
            {
            }
        });
        Self {
            stream,
            chunks,
            buffer: VecDeque::new(),
            base: 0,
            acked: 0,
            sent: 0,
            has_ended: false,
            keeps_all,
        }
    }

    fn end(&self) -> u64 {
        self.base + self.buffer.len() as u64
    }

    /// Reads the next chunk from the source. It never resolves if the window is full or the source has ended.
    pub(crate) async fn fill(&mut self) -> io::Result<()> {
        if self.has_ended || self.end() - self.acked >= WINDOW {
            return std::future::pending().await;
        }
        match self.chunks.recv().await {
            Some(chunk) => self.buffer.extend(chunk?),
            None => self.has_ended = true,
        }
        Ok(())
    }

    pub(crate) fn next_frame(&mut self) -> Option<Frame> {
        let (from, until) =
            (self.sent, self.end().min(self.acked + WINDOW).min(self.sent + CHUNK as u64));
        if from < until {
            self.sent = until;
            let bytes =
                self.buffer.range((from - self.base) as usize..(until - self.base) as usize);
            return Some(Frame {
                bytes: bytes.copied().collect(),
                ..Frame::new(Kind::Data, self.stream, from)
            });
        }
        (self.has_ended && from == self.end()).then(|| {
            self.sent += 1;
            Frame::new(Kind::End, self.stream, from)
        })
    }

    pub(crate) fn ack(&mut self, until: u64) {
        self.acked = until.clamp(self.acked, self.end());
        self.sent = self.sent.max(self.acked);
        if !self.keeps_all || self.acked > MAX_KEPT {
            self.buffer.drain(..(self.acked - self.base) as usize);
            self.base = self.acked;
        }
    }

    /// Goes back to the last acknowledged byte, for a new connection.
    pub(crate) fn rewind(&mut self) {
        self.sent = self.acked;
    }

    /// Goes back to the start, for a new run of the command. Returns false if the start has been discarded.
    pub(crate) fn restart(&mut self) -> bool {
        (self.acked, self.sent) = (self.base, self.base);
        self.base == 0
    }
}

/// The id of a stream, and the outcome of a write to its sink.
pub(crate) type Written = (u8, io::Result<usize>);

/// Bytes on their way from the VM.
pub(crate) struct Incoming {
    chunks: std::sync::mpsc::Sender<Vec<u8>>,
    received: u64,
    pub(crate) written: u64,
    pub(crate) has_ended: bool,
    /// Whether the stream's local reader has gone.
    pub(crate) is_closed: bool,
}

impl Incoming {
    pub(crate) fn new(
        stream: u8,
        mut sink: impl Write + Send + 'static,
        report: mpsc::UnboundedSender<Written>,
    ) -> Self {
        let (chunks, queue) = std::sync::mpsc::channel::<Vec<u8>>();
        std::thread::spawn(move || {
            for chunk in queue {
                let mut rest = &chunk[..];
                while !rest.is_empty() {
                    let written = patiently(|| sink.write(rest));
                    let count = written.as_ref().ok().copied();
                    let (Ok(()), Some(count)) = (report.send((stream, written)), count) else {
                        return;
                    };
                    rest = &rest[count..];
                }
            }
        });
        Self { chunks, received: 0, written: 0, has_ended: false, is_closed: false }
    }

    /// Accepts bytes at `offset`, skipping any that were received before. Returns `None` if the agent has left a gap or
    /// overrun the window.
    pub(crate) fn take(&mut self, offset: u64, mut bytes: Vec<u8>) -> Option<()> {
        bytes.drain(..(self.received.checked_sub(offset)? as usize).min(bytes.len()));
        self.received += bytes.len() as u64;
        (self.received - self.written <= WINDOW + CHUNK as u64).then(|| _ = self.chunks.send(bytes))
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.is_closed || (self.has_ended && self.written == self.received)
    }
}

/// Retries a read or a write that would block, since another program may have left a standard stream non-blocking.
fn patiently(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            outcome => return outcome,
        }
    }
}
