//! Reads one file's contents into or out of an archive, in which the file's size is fixed beforehand.

use std::io::{self, Read};

use ring::digest::{Context, SHA256};

pub(crate) type Digest = [u8; 32];

/// A reader that yields exactly the given number of bytes, and hashes them. It fails if its source has fewer.
pub(crate) struct Contents<R> {
    from: io::Take<R>,
    digest: Context,
}

impl<R: Read> Contents<R> {
    pub(crate) fn new(from: R, size: u64) -> Self {
        Self { from: from.take(size), digest: Context::new(&SHA256) }
    }

    /// The SHA-256 of what has been read so far.
    pub(crate) fn digest(&self) -> Digest {
        self.digest.clone().finish().as_ref().try_into().expect("the size of SHA-256")
    }
}

impl<R: Read> Read for Contents<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.from.read(buffer)? {
            0 if self.from.limit() > 0 && !buffer.is_empty() => {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
            count => {
                self.digest.update(&buffer[..count]);
                Ok(count)
            }
        }
    }
}
