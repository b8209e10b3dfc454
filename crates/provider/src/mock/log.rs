//! The file in which the mock cloud keeps its VMs while the daemon is down.
//!
//! It is not synced. After a power cut the mock may have lost VMs, as a real cloud can.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::cloud::{Machine, Machines};

/// One line of JSON for each change.
pub(super) struct Log {
    path: PathBuf,
    file: File,
}

/// What has yet to be written. It is gathered apart from the file, so that a disk that hangs holds up
/// only the calls that wait for it.
#[derive(Default)]
pub(super) struct Unwritten {
    text: Vec<u8>,
    /// The text replaces the file, and does not follow it.
    is_whole: bool,
    /// In the file, once this is written.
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
        let mut file = BufReader::new(file);
        // A power cut can leave zeros.
        if !matches!(file.fill_buf()?.first(), None | Some(b'\n' | 0)) {
            return Err(io::Error::other(format!("{path:?} is not the mock cloud's; move it")));
        }
        for line in file.split(b'\n') {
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

    pub(super) fn create(path: &Path, text: &[u8]) -> io::Result<Self> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let fresh = path.with_extension("new");
        let mut file = File::create(&fresh)?;
        file.write_all(text)?;
        fs::rename(fresh, path)?;
        Ok(Self { path: path.into(), file })
    }

    pub(super) fn write(&mut self, (text, is_whole): (Vec<u8>, bool)) -> io::Result<()> {
        match is_whole {
            true => Self::create(&self.path, &text).map(|fresh| *self = fresh),
            false => self.file.write_all(&text),
        }
    }
}

impl Unwritten {
    /// A line for each machine.
    pub(super) fn whole(machines: &Machines, last: u64) -> Self {
        let mut whole = Self { is_whole: true, ..Self::default() };
        whole.append(last, None);
        machines.iter().for_each(|(number, machine)| whole.append(*number, Some(machine)));
        whole
    }

    /// The line break comes first, so that a torn line does not spoil the next.
    pub(super) fn append(&mut self, number: u64, machine: Option<&Machine>) {
        self.lines += 1;
        self.text.push(b'\n');
        serde_json::to_writer(&mut self.text, &Line(number, machine)).expect("a machine encodes");
    }

    pub(super) fn compact(&mut self, machines: &Machines, last: u64) {
        if self.lines > 10_000 + 4 * machines.len() {
            *self = Self::whole(machines, last);
        }
    }

    pub(super) fn take(&mut self) -> (Vec<u8>, bool) {
        (std::mem::take(&mut self.text), std::mem::take(&mut self.is_whole))
    }
}
