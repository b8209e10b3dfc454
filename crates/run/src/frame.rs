//! The frames that this side and the agent exchange. `frames.py` has the same numbers.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

/// The ids of the streams to the VM: the archive of files to copy, and standard input.
pub(crate) const UPLOAD: u8 = 0;
pub(crate) const STDIN: u8 = 1;
/// The ids of the streams from the VM: standard output, standard error, and the archive of fetched files.
pub(crate) const STDOUT: u8 = 2;
pub(crate) const STDERR: u8 = 3;
pub(crate) const DOWNLOAD: u8 = 4;

/// The most bytes in a frame.
pub(crate) const CHUNK: usize = 64 << 10;
/// The most bytes of a stream that may be sent but not yet acknowledged.
pub(crate) const WINDOW: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// Bytes of a stream, starting at the offset `number`.
    Data,
    End,
    /// The receiver has passed a stream on up to the offset `number`.
    Ack,
    /// Nobody reads this stream any more.
    Close,
    Beat,
    /// Send the command the signal `number`, and kill it soon after.
    Stop,
    /// How the command ended, in words. `number` has the flags that `verdict.rs` defines.
    Exit,
    /// Everything has arrived, so the agent can clean up.
    Done,
    /// A message to show to the user.
    Note,
    /// Send the command's main process the signal `number`, unless that has been done already.
    Drain,
    /// The command has ended, and the files to fetch come next.
    Ended,
}

#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) kind: Kind,
    pub(crate) stream: u8,
    pub(crate) number: u64,
    pub(crate) bytes: Vec<u8>,
}

impl Frame {
    pub(crate) fn new(kind: Kind, stream: u8, number: u64) -> Self {
        Self { kind, stream, number, bytes: Vec::new() }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (number, length) = (self.number.to_be_bytes(), (self.bytes.len() as u32).to_be_bytes());
        [&[self.kind as u8, self.stream][..], &number, &length, &self.bytes].concat()
    }

    pub(crate) async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        use Kind::*;
        let (kind, stream) = (from.read_u8().await?, from.read_u8().await?);
        let (number, length) = (from.read_u64().await?, from.read_u32().await? as usize);
        let kinds = [Data, End, Ack, Close, Beat, Stop, Exit, Done, Note, Drain, Ended];
        let kind = kinds
            .get(usize::from(kind))
            .filter(|_| length <= CHUNK)
            .ok_or(io::ErrorKind::InvalidData)?;
        let mut bytes = vec![0; length];
        from.read_exact(&mut bytes).await?;
        Ok(Self { kind: *kind, stream, number, bytes })
    }
}
