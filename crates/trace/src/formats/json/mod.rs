//! Reads jobs from JSON: JSON Lines, a list, a document with a list of jobs somewhere in it, or several
//! such pages one after another.

mod jobs;
mod scan;

use std::io::Read;

use crate::input::lines::Lines;
use crate::input::record::is_comment;
use crate::jobs::Rows;
use crate::{Dialect, Trace, TraceError};
use jobs::{Jobs, Place};
use scan::Scanner;

/// How deeply lists and objects may be nested around a job.
const DEPTH: usize = 32;

pub(crate) fn begins(bytes: &[u8]) -> bool {
    let line = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    match &line[line.iter().take_while(|byte| b" \t".contains(byte)).count()..] {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'{' | b'[' | b']', ..]),
        rest => rest.starts_with(b"{"),
    }
}

/// Reads the rest of the file as JSON, starting at the next line.
pub(crate) fn read(lines: Lines, rows: Rows, dialect: &Dialect) -> Result<Trace, TraceError> {
    let (input, line) = lines.into_rest();
    let mut walk = Walk { scan: Scanner::new(input, line), jobs: Jobs::new(rows, dialect) };
    while let Some(byte) = walk.scan.peek()? {
        let line = walk.scan.line;
        match byte {
            b'{' | b'[' => walk.value(Place { key: "", is_listed: true }, 0)?,
            // People cut objects out of a list, with their commas.
            b',' => walk.scan.take(1),
            _ if walk.scan.takes_line(is_comment)? => {
                walk.jobs.rows.notices().skipped_lines.add(line)
            }
            _ => return Err(walk.scan.unexpected("an object or a list")),
        }
    }
    walk.jobs.finish(line)
}

struct Walk<'a, R> {
    scan: Scanner<R>,
    jobs: Jobs<'a>,
}

impl<R: Read> Walk<'_, R> {
    fn value(&mut self, place: Place, depth: usize) -> Result<(), TraceError> {
        match self.scan.peek()? {
            _ if depth > DEPTH => {
                Err(self.scan.error(&format!("is nested over {DEPTH} deep; flatten the file")))
            }
            Some(b'[') => {
                self.each(b']', |walk| walk.value(Place { is_listed: true, ..place }, depth + 1))
            }
            Some(b'{') => self.object(place, depth),
            Some(b'"') => self.string().map(drop),
            _ => self.scan.take_word(),
        }
    }

    fn object(&mut self, place: Place, depth: usize) -> Result<(), TraceError> {
        let line = self.scan.line;
        let (is_whole, job_bytes) = match self.scan.whole()? {
            Some(json) => (true, self.jobs.offer(json, place, line)?.then_some(json.len())),
            None => (false, None),
        };
        if let Some(bytes) = job_bytes {
            self.scan.take(bytes);
            return Ok(());
        } else if !is_whole && self.jobs.must_be_a_job(place) {
            return Err(self
                .scan
                .error("is cut short, or is a job of over 1 MiB; mend or remove it"));
        }
        self.each(b'}', |walk| {
            let key = walk.string()?;
            if !walk.scan.takes(b':')? {
                return Err(walk.scan.unexpected("a colon"));
            }
            // `jobs` may be an object keyed by job id, instead of a list.
            let is_by_id =
                place.key == "jobs" && !place.is_listed && walk.scan.peek()? == Some(b'{');
            walk.value(
                Place { key: if is_by_id { place.key } else { &key }, is_listed: is_by_id },
                depth + 1,
            )
        })
    }

    /// Consumes a list or an object: the opening bracket, each item by calling `item`, and the `closing` bracket.
    fn each(
        &mut self,
        closing: u8,
        mut item: impl FnMut(&mut Self) -> Result<(), TraceError>,
    ) -> Result<(), TraceError> {
        self.scan.take(1);
        while !self.scan.takes(closing)? {
            item(self)?;
            if !self.scan.takes(b',')? && self.scan.peek()? != Some(closing) {
                return Err(self.scan.unexpected(&format!("a comma or {}", closing as char)));
            }
        }
        Ok(())
    }

    fn string(&mut self) -> Result<String, TraceError> {
        if self.scan.peek()? != Some(b'"') {
            return Err(self.scan.unexpected("a key in quotes"));
        }
        let Some((bytes, text)) =
            self.scan.whole()?.map(|json| (json.len(), json[1..json.len() - 1].into()))
        else {
            return Err(self
                .scan
                .error("is cut short, or is text of over 1 MiB; mend or remove it"));
        };
        self.scan.take(bytes);
        Ok(text)
    }
}
