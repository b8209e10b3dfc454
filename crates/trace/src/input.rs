//! Undoes compression and text encodings, going by the first bytes.

use std::io::{Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use fleetfit_core::Quoted;

use crate::TraceError;

/// Files that people may take for a trace, by their first bytes.
const FOREIGN: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "is a zip archive or an Excel workbook; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "is an Excel workbook; save it as CSV"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; pipe it through zstdcat"),
    (b"\xfd7zXZ", "is compressed with xz; pipe it through xzcat"),
    (b"BZh9", "is compressed with bzip2; pipe it through bzcat"),
    (b"PAR1", "is Parquet; export it as CSV"),
    (b"\xff\xfe\0\0", "is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "is UTF-32; save it as UTF-8"),
];

/// Returns the content as UTF-8. Bytes that should already be UTF-8 pass unchecked, so that a bad
/// one is reported later with its line, and not replaced.
pub(crate) fn decode<'a>(
    input: impl Read + 'a,
    label: Option<&str>,
) -> Result<impl Read + 'a, TraceError> {
    let (mut head, mut input) = peek(input)?;
    if head.starts_with(b"\x1f\x8b") {
        (head, input) = peek(MultiGzDecoder::new(input))?;
    }
    if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(TraceError::new(format!("the file {advice}")));
    }
    let encoding = match label {
        Some(label) => named(label)?,
        None => unmarked(&head),
    };
    let encoding = Encoding::for_bom(&head).map_or(encoding, |(marked, _)| marked);
    Ok(DecodeReaderBytesBuilder::new()
        .encoding((encoding != UTF_8).then_some(encoding))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input))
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

/// Headers are mostly ASCII, which in UTF-16 has a zero for every other byte.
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
