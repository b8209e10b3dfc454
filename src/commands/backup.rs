use std::fs::File;
use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use fleetfit_core::Fleet;
use fleetfit_proto::current;
use serde_json::json;
use tonic::Code;

use crate::client::Connection;
use crate::exit::Failure;
use crate::output::{Output, say};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "\
A backup holds the records of jobs, VMs and tasks, but not the tasks' logs or files.

Example:
  fleetfit backup fleet.backup")]
pub(crate) struct Args {
    /// Where to write the backup
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// Read the store of a stopped daemon directly, finding it through --config or --data-dir
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let name = self.file.display();
        if self.file.exists() && !self.force {
            let message = format!("{name} exists; pass --force to replace it");
            return Err(Failure::new(Code::AlreadyExists, message).into());
        }
        // The file gets its name only once it is whole, checked and on disk.
        let folder =
            self.file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let cannot_write = || format!("cannot write {name}");
        let mut file = tempfile::NamedTempFile::new_in(folder).with_context(cannot_write)?;
        if self.offline {
            let fleet = fleetfit_daemon::offline::verify(&self.settings.load()?).await?;
            let mut parts = fleetfit_store::backup::write(fleet.snapshot());
            parts.try_for_each(|part| file.write_all(&part)).with_context(cannot_write)?;
        } else {
            let mut client = self.connection.open().await?;
            let mut parts =
                client.fleet.backup(current::BackupRequest::default()).await?.into_inner();
            while let Some(part) = parts.message().await? {
                file.write_all(&part.data).with_context(cannot_write)?;
            }
        }
        file.as_file().sync_all().with_context(cannot_write)?;
        let fleet = read(file.path())?;
        file.persist(&self.file)
            .map_err(|failed| failed.error)
            .and_then(|_| File::open(folder)?.sync_all())
            .with_context(cannot_write)?;
        summarise(self.output, &format!("{name} holds"), &fleet)
    }
}

pub(super) fn read(path: &Path) -> Result<Fleet, Failure> {
    let file = File::open(path)
        .map_err(|cause| Failure::invalid(format!("{}: {cause}", path.display())))?;
    fleetfit_store::backup::read(BufReader::new(file))
        .map_err(|cause| Failure::invalid(format!("{} {cause}", path.display())))
}

/// Prints the fleet's id and revision, and its numbers of jobs and VMs. `subject` begins the sentence, as in
/// "fleet.backup holds".
pub(super) fn summarise(output: Output, subject: &str, fleet: &Fleet) -> anyhow::Result<()> {
    let (id, revision, pools) = (fleet.id(), fleet.revision(), fleet.pools(fleet.time()));
    let (jobs, vms) =
        pools.iter().fold((0, 0), |(jobs, vms), pool| (jobs + pool.jobs, vms + pool.vms));
    Ok(match output.json {
        true => say(json!({"fleet_id": id, "revision": revision, "jobs": jobs, "vms": vms})),
        false => say(format!(
            "{subject} fleet {id} at revision {revision}, with {jobs} job(s) on {vms} VM(s)"
        )),
    }?)
}
