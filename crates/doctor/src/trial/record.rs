//! A file that says what a trial has launched. It is written before each launch, and removed once the VM is gone.
//!
//! The file is locked while its trial runs, so a later run can tell a killed trial from one that is still running. The
//! first line identifies the VM. Lines are only ever appended, so a kill can damage only the last one.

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
    /// The pool whose settings were tried. `provider` is the identity of that pool's provider.
    pub(super) pool: Name,
    pub(super) provider: Name,
    /// The cloud account of the launch. It is recorded, like `program`, because another account or another program
    /// could list nothing while the VM keeps running.
    pub(super) account: Option<Name>,
    pub(super) program: Vec<String>,
    pub(super) scope: Scope,
    pub(super) vm_id: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    /// A launch is about to be requested, at this Unix time in seconds.
    Asking(u64),
    Refused,
    Vm(Name),
}

pub(super) struct Record {
    pub(super) heading: Heading,
    pub(super) path: PathBuf,
    file: File,
    pub(super) vms: BTreeSet<Name>,
    /// The Unix time of the last launch request. `None` if there was none, or if the cloud refused it and
    /// there is no VM.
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

    /// The records of trials that are no longer running. An unreadable record gives an error, and does
    /// not hide the rest.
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
        // A record with no heading has no VM, because nothing is launched before the heading is on disk.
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

    /// Records that the cloud refused the launch. A failed write is ignored: a later run would only wait
    /// in vain for a VM to appear.
    pub(super) fn note_refusal(&mut self) {
        _ = self.note(Entry::Refused);
    }

    /// Records a VM's provider id. A failed write is ignored: a later run would find the VM in a listing.
    pub(super) fn note_vm(&mut self, id: &Name) {
        if !self.vms.contains(id) {
            _ = self.note(Entry::Vm(id.clone()));
        }
    }

    /// The time since the last launch request that may have created a VM.
    pub(super) fn since_asking(&self) -> Option<Duration> {
        self.asked.map(|then| Duration::from_secs(now().saturating_sub(then)))
    }

    pub(super) fn remove(self) {
        _ = fs::remove_file(&self.path);
        // Remove the folder too. This fails harmlessly while another trial has a record there.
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

/// The program and arguments of a `command` provider. Empty for any other provider.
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
