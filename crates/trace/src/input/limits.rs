//! Limits on a trace's rows and on how far it may decompress. Real traces are well within both, and a flag raises each.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use crate::{Dialect, TraceBuilder, TraceError};

const ROWS: u64 = 30_000_000;
/// How many times its size a compressed file may unpack to. Real traces compress by 5 to 50 times.
const EXPANSION: u64 = 200;
/// Any file may unpack to this many bytes, however small it is.
const FREE_BYTES: u64 = 2 << 20;

/// The most columns that a header may have, and the most distinct keys in JSON.
pub(crate) const COLUMNS: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    rows: u64,
    expansion: u64,
}

impl Limits {
    pub(crate) fn new(dialect: &Dialect) -> Self {
        Self {
            rows: dialect.max_rows.unwrap_or(ROWS).min(TraceBuilder::MAX_JOBS as u64),
            expansion: dialect.max_expansion.unwrap_or(EXPANSION),
        }
    }

    #[inline]
    pub(crate) fn check_rows(self, rows: u64, line: u64) -> Result<(), TraceError> {
        let message = || {
            format!("there are over {} rows; use part of the trace, or raise --max-rows", self.rows)
        };
        if rows > self.rows { Err(TraceError::at(line, message())) } else { Ok(()) }
    }

    pub(crate) fn unpacked_bytes(self, packed: u64) -> u64 {
        packed.saturating_mul(self.expansion).max(FREE_BYTES)
    }

    pub(crate) fn too_packed(self) -> String {
        format!(
            "it unpacks to over {} times its size; if that is right, raise --max-expansion",
            self.expansion
        )
    }

    /// Decompresses `input` with `unpacker`. Reading fails once the output exceeds the limit on expansion.
    pub(crate) fn unpack<R: Read, U: Read>(
        self,
        input: R,
        unpacker: fn(Counted<R>) -> U,
    ) -> Unpacked<U> {
        let packed = Rc::new(Cell::new(0));
        Unpacked {
            inner: unpacker(Counted(input, packed.clone())),
            packed,
            unpacked: 0,
            limits: self,
        }
    }
}

pub(crate) struct Counted<R>(R, Rc<Cell<u64>>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|count| self.1.update(|bytes| bytes + *count as u64))
    }
}

pub(crate) struct Unpacked<U> {
    inner: U,
    packed: Rc<Cell<u64>>,
    unpacked: u64,
    limits: Limits,
}

impl<U: Read> Read for Unpacked<U> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.unpacked += count as u64;
        match self.unpacked > self.limits.unpacked_bytes(self.packed.get()) {
            true => Err(io::Error::other(self.limits.too_packed())),
            false => Ok(count),
        }
    }
}
