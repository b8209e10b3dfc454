//! The file in which the mock cloud keeps its VMs while the daemon is down.
//!
//! It is not synced. After a power cut the mock may have lost VMs, as a real cloud can.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::cloud::Cloud;
use super::unwritten::Line;

/// The mock cloud's file, which has one line of JSON for each change.
pub(super) struct Log {
    path: PathBuf,
    file: File,
}

impl Log {
    /// Loads the file's VMs into `cloud`, and returns how many lines the file has.
    pub(super) fn read(path: &Path, cloud: &mut Cloud) -> io::Result<usize> {
        let file = match File::open(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(0),
            file => file?,
        };
        let mut file = BufReader::new(file);
        // The mock's file starts with a newline, or with zeros after a power cut.
        if !matches!(file.fill_buf()?.first(), None | Some(b'\n' | 0)) {
            return Err(io::Error::other(format!("{path:?} is not the mock cloud's; move it")));
        }
        let (mut line, mut lines) = (Vec::new(), 0);
        while file.read_until(b'\n', &mut line)? > 0 {
            // A partly written line can be skipped, because the call that wrote it never returned.
            let text = str::from_utf8(&line).unwrap_or_default().trim_end_matches(['\n', '\0']);
            if let Ok(Line(number, machine)) = serde_json::from_str(text) {
                cloud.last_number = cloud.last_number.max(number);
                cloud.store(number, machine);
            }
            lines += 1;
            line.clear();
        }
        Ok(lines)
    }

    pub(super) fn open(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        Ok(Self { path: path.into(), file: File::options().create(true).append(true).open(path)? })
    }

    fn create(path: &Path, text: &[u8]) -> io::Result<Self> {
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
