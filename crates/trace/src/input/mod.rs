//! Turns a file's bytes into lines and cells. This module itself detects compression and the text encoding from the
//! first bytes, and decodes them.

pub(crate) mod cells;
pub(crate) mod json_object;
pub(crate) mod limits;
pub(crate) mod lines;
pub(crate) mod record;
pub(crate) mod xlsx;

use std::io::{Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use fleetfit_core::Quoted;

use crate::TraceError;
use crate::input::limits::Limits;

pub(crate) const NOT_UTF8: &str = "is not UTF-8; name the encoding, as in --encoding windows-1252";
/// The largest workbook. It is held whole in memory, because a zip archive's index is at its end.
const WORKBOOK_BYTES: u64 = 1 << 30;

/// The first bytes of formats that cannot be read, each with advice for the user.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"\xd0\xcf\x11\xe0", "is an old or encrypted Excel workbook; save it as xlsx or CSV"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; pipe it through zstdcat"),
    (b"\xfd7zXZ", "is compressed with xz; pipe it through xzcat"),
    (b"BZh9", "is compressed with bzip2; pipe it through bzcat"),
    (b"PAR1", "is Parquet; export it as CSV"),
    (b"\xff\xfe\0\0", "is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "is UTF-32; save it as UTF-8"),
];

pub(crate) enum Content<R> {
    Text(R),
    Workbook(Vec<u8>),
}

/// Decompresses and decodes a file, so that text comes out as UTF-8. Bytes that should already be UTF-8 pass through
/// unchecked, so that a bad one is reported later with its line number instead of being replaced.
pub(crate) fn open<'a>(
    input: impl Read + 'a,
    label: Option<&str>,
    limits: Limits,
) -> Result<Content<impl Read + 'a>, TraceError> {
    let (mut head, mut input) = peek(input)?;
    if head.starts_with(b"\x1f\x8b") {
        (head, input) = peek(limits.unpack(input, MultiGzDecoder::new))?;
    } else if head.starts_with(b"PK\x03\x04") {
        let mut bytes = Vec::new();
        return match input.take(WORKBOOK_BYTES).read_to_end(&mut bytes) {
            Ok(count) if (count as u64) < WORKBOOK_BYTES => Ok(Content::Workbook(bytes)),
            Ok(_) => Err(TraceError::new(
                "the file is a zip archive of over 1 GiB; unpack it, or save it as CSV",
            )),
            Err(error) => Err(TraceError::new(unreadable(&error))),
        };
    }
    if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(TraceError::new(format!("the file {advice}")));
    }
    let encoding = match label {
        Some(label) => named(label)?,
        None => unmarked(&head),
    };
    let encoding = Encoding::for_bom(&head).map_or(encoding, |(marked, _)| marked);
    let text = DecodeReaderBytesBuilder::new()
        .encoding((encoding != UTF_8).then_some(encoding))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    Ok(Content::Text(Filling(text)))
}

/// A reader that avoids short reads, so that `Lines::upcoming` can see enough to detect the format.
struct Filling<R>(R);

impl<R: Read> Read for Filling<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len().min(256) {
            match self.0.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }
}

fn peek<'a>(mut input: impl Read + 'a) -> Result<(Vec<u8>, Box<dyn Read + 'a>), TraceError> {
    let mut head = Vec::new();
    let read = input.by_ref().take(256).read_to_end(&mut head);
    read.map_err(|error| TraceError::new(unreadable(&error)))?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

pub(crate) fn unreadable(error: &std::io::Error) -> String {
    use std::io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    match error.kind() {
        InvalidData | InvalidInput | UnexpectedEof => {
            format!("the file is cut short or damaged ({error}); copy it again")
        }
        _ => format!("cannot read the file: {error}"),
    }
}

fn named(label: &str) -> Result<&'static Encoding, TraceError> {
    // People write latin-1 and utf-16-le, which the standard's labels spell with fewer hyphens.
    let squeezed = label.rsplit_once('-').map(|(front, back)| format!("{front}{back}"));
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    find(label).or_else(|| find(&squeezed?)).ok_or_else(|| {
        let label = Quoted(label);
        TraceError::new(format!("--encoding {label} is unknown; give a name such as windows-1252"))
    })
}

/// Guesses the encoding of a file with no byte-order mark. Headers are mostly ASCII, so in UTF-16 every
/// other byte is zero.
fn unmarked(head: &[u8]) -> &'static Encoding {
    let zeros = |from| head.iter().skip(from).step_by(2).filter(|&&byte| byte == 0).count();
    if zeros(1) > head.len() / 4 {
        UTF_16LE
    } else if zeros(0) > head.len() / 4 {
        UTF_16BE
    } else {
        UTF_8
    }
}
