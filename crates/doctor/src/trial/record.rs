//! A file that says what a trial has launched. It is written before each launch, and removed once the VM is gone.
//!
//! The file is locked while its trial runs, so a later run can tell a trial that was killed from one that is under
//! way. Its first line says whose the VM is, and lines are only ever added, so a kill can cut only the last.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fleetfit_config::{PoolConfig, ProviderConfig};
use fleetfit_core::Name;
use fleetfit_provider::{LaunchRequest, Scope};
use serde::{Deserialize, Serialize};

const FOLDER: &str = "doctor";

#[derive(Serialize, Deserialize)]
pub(super) struct Heading {
    /// The pool whose settings were tried, and where its provider keeps VMs.
    pub(super) pool: Name,
    pub(super) provider: Name,
    /// Another account, or another program, could show no VM while it runs on.
    pub(super) account: Option<Name>,
    pub(super) program: Vec<String>,
    pub(super) scope: Scope,
    pub(super) vm_id: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    /// A launch is about to be asked for, at this many seconds from 1970.
    Asking(u64),
    Refused,
    Vm(Name),
}

pub(super) struct Record {
    pub(super) heading: Heading,
    pub(super) path: PathBuf,
    file: File,
    pub(super) vms: BTreeSet<Name>,
    /// When a launch was last asked for. `None` if none was, or if the cloud refused it.
    asked: Option<u64>,
}

impl Record {
    pub(super) fn create(
        data_dir: &Path,
        pool: &PoolConfig,
        account: Option<Name>,
        request: &LaunchRequest,
    ) -> Result<Self, String> {
        let (folder, scope) = (data_dir.join(FOLDER), request.scope.clone());
        let path = folder.join(&*scope.pool);
        let heading = Heading {
            pool: pool.spec.name.clone(),
            provider: pool.spec.provider.clone(),
            account,
            program: program_of(pool).to_vec(),
            scope,
            vm_id: request.vm_id.to_string(),
        };
        let create = || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let mut file = File::options().create_new(true).append(true).open(&path)?;
            file.lock()?;
            append(&mut file, &heading)?;
            File::open(&folder)?.sync_all().map(|()| file)
        };
        let file = create().map_err(|cause| cannot_write(&path, &cause))?;
        Ok(Self { heading, path, file, vms: BTreeSet::new(), asked: None })
    }

    /// Those of trials that are no longer running. One that cannot be read does not hide the others.
    pub(super) fn abandoned(data_dir: &Path) -> Vec<Result<Self, String>> {
        let folder = data_dir.join(FOLDER);
        let unreadable = |path: &Path, cause| format!("{path:?} cannot be read: {cause}");
        let entries = match fs::read_dir(&folder) {
            Ok(entries) => entries,
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                return Vec::new();
            }
            Err(cause) => return vec![Err(unreadable(&folder, cause))],
        };
        let read = |entry: io::Result<fs::DirEntry>| {
            let path = entry.map_err(|cause| unreadable(&folder, cause))?.path();
            Self::take_over(path.clone()).map_err(|cause| unreadable(&path, cause))
        };
        entries.filter_map(|entry| read(entry).transpose()).collect()
    }

    fn take_over(path: PathBuf) -> io::Result<Option<Self>> {
        let (mut file, mut bytes) = match File::options().read(true).append(true).open(&path) {
            Ok(file) if file.try_lock().is_ok() => (file, Vec::new()),
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ => return Ok(None),
        };
        file.read_to_end(&mut bytes)?;
        let mut lines = bytes.split(|byte| *byte == b'\n');
        // Nothing is launched before the heading is on the disk.
        let Some(heading) = lines.next().and_then(|it| serde_json::from_slice(it).ok()) else {
            return Ok(None);
        };
        let mut record = Self { heading, path, file, vms: BTreeSet::new(), asked: None };
        lines
            .filter_map(|it| serde_json::from_slice(it).ok())
            .for_each(|entry| record.apply(entry));
        Ok(Some(record))
    }

    pub(super) fn note_asking(&mut self) -> Result<(), String> {
        self.note(Entry::Asking(now())).map_err(|cause| cannot_write(&self.path, &cause))
    }

    /// If this is not written, a later run only waits in vain for a VM to show.
    pub(super) fn note_refusal(&mut self) {
        _ = self.note(Entry::Refused);
    }

    /// If this is not written, a later run finds the VM by a listing.
    pub(super) fn note_vm(&mut self, id: &Name) {
        if !self.vms.contains(id) {
            _ = self.note(Entry::Vm(id.clone()));
        }
    }

    /// How long ago the last launch that may have made a VM was asked for.
    pub(super) fn since_asking(&self) -> Option<Duration> {
        self.asked.map(|then| Duration::from_secs(now().saturating_sub(then)))
    }

    pub(super) fn remove(self) {
        _ = fs::remove_file(&self.path);
        // This fails while another trial has a record there.
        _ = self.path.parent().map(fs::remove_dir);
    }

    fn note(&mut self, entry: Entry) -> io::Result<()> {
        let written = append(&mut self.file, &entry);
        self.apply(entry);
        written
    }

    fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Asking(time) => self.asked = Some(time),
            Entry::Refused => self.asked = self.asked.filter(|_| !self.vms.is_empty()),
            Entry::Vm(id) => _ = self.vms.insert(id),
        }
    }
}

/// The words of a `command` provider, and none for any other.
pub(super) fn program_of(pool: &PoolConfig) -> &[String] {
    match &pool.provider {
        ProviderConfig::Command(settings) => &settings.command,
        _ => &[],
    }
}

fn append(file: &mut File, line: &impl Serialize) -> io::Result<()> {
    file.write_all(format!("{}\n", serde_json::to_string(line)?).as_bytes())?;
    file.sync_all()
}

fn cannot_write(path: &Path, cause: &io::Error) -> String {
    format!(
        "a launch must be noted in {path:?}, which cannot be written: {cause}; give --data-dir a folder that can"
    )
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
