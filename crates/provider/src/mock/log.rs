//! The file in which the mock cloud keeps its VMs while the daemon is down.
//!
//! It is not synced. After a power cut the mock may have lost VMs, as a real cloud can.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::cloud::{Machine, Machines};

/// One line of JSON for each change.
pub(super) struct Log {
    path: PathBuf,
    file: File,
    lines: usize,
}

/// A machine's number, and its new record or `None` once it is gone.
#[derive(Serialize, Deserialize)]
struct Line<M>(u64, Option<M>);

impl Log {
    /// Returns the machines, and the highest number ever used.
    pub(super) fn read(path: &Path) -> io::Result<(Machines, u64)> {
        let (mut machines, mut last) = (Machines::new(), 0);
        let file = match File::open(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok((machines, last)),
            file => file?,
        };
        for line in BufReader::new(file).split(b'\n') {
            // A torn line is from a call that never returned.
            let Ok(Line(number, machine)) = serde_json::from_slice(&line?) else { continue };
            last = last.max(number);
            match machine {
                Some(machine) => machines.insert(number, machine),
                None => machines.remove(&number),
            };
        }
        Ok((machines, last))
    }

    /// Replaces the file with one that has a line for each machine.
    pub(super) fn create(path: &Path, machines: &Machines, last: u64) -> io::Result<Self> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let fresh = path.with_extension("new");
        let mut file = BufWriter::new(File::create(&fresh)?);
        file.write_all(&encode(last, None)?)?;
        for (number, machine) in machines {
            file.write_all(&encode(*number, Some(machine))?)?;
        }
        let file = file.into_inner()?;
        fs::rename(fresh, path)?;
        Ok(Self { path: path.into(), file, lines: machines.len() })
    }

    pub(super) fn append(&mut self, number: u64, machine: Option<&Machine>) -> io::Result<()> {
        self.lines += 1;
        self.file.write_all(&encode(number, machine)?)
    }

    pub(super) fn compact(&mut self, machines: &Machines, last: u64) -> io::Result<()> {
        if self.lines > 10_000 + 4 * machines.len() {
            *self = Self::create(&self.path, machines, last)?;
        }
        Ok(())
    }
}

/// The line break comes first, so that a torn line does not spoil the next.
fn encode(number: u64, machine: Option<&Machine>) -> io::Result<Vec<u8>> {
    let mut line = b"\n".to_vec();
    serde_json::to_writer(&mut line, &Line(number, machine))?;
    Ok(line)
}
