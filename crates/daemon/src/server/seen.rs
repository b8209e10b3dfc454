//! Remembers the latest fleet and revision that this replica has seen in etcd, so that it can tell when etcd has lost
//! data. Carrying on after such a loss would leave VMs running that no fleet knows, or close them under their jobs.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fleetfit_core::{Fleet, Name, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::{Config, EtcdConfig};

/// How often the mark is saved to its file. The lag matters only if etcd is rolled back by less than this while the
/// replica is down, which would go unnoticed.
const SAVE_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Seen {
    path: PathBuf,
    /// The latest state that this replica has seen. `None` until it has seen a fleet.
    mark: Mutex<Option<Mark>>,
    /// The mark that is in the file. It is locked while the file is written.
    saved: Mutex<Option<Mark>>,
    /// Whether the last write failed, so that a lasting fault is logged only once.
    is_failing: AtomicBool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Mark {
    fleet_id: Name,
    revision: u64,
    /// When `fleetfit restore` last filled the store.
    restored: Option<Timestamp>,
}

impl Seen {
    pub(super) fn load(config: &Config, etcd: &EtcdConfig) -> Arc<Self> {
        let name = format!("etcd-{:08x}.seen", crc32fast::hash(etcd.prefix.as_bytes()));
        let path = config.data_dir.join(name);
        let mark: Option<Mark> =
            std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok());
        Arc::new(Self {
            path,
            saved: mark.clone().into(),
            mark: mark.into(),
            is_failing: false.into(),
        })
    }

    /// Checks that the fleet in the store is not older than the one last seen, and then remembers it. The error is
    /// worded to follow the store's name in a sentence.
    pub(super) fn check(&self, fleet: &Fleet, restored: Option<Timestamp>) -> Result<(), String> {
        let (id, revision, mut mark) = (fleet.id(), fleet.revision(), self.mark.lock());
        // Only an operator's restore may go back in time.
        let is_newly_restored = |old: &Mark| {
            let was_misdated = old.restored > Some(crate::Clock::system().now());
            restored > old.restored
                || (was_misdated && restored.is_some() && restored != old.restored)
        };
        let Some(old) = mark.as_ref().filter(|old| {
            !is_newly_restored(old)
                && (old.fleet_id != *id || revision < old.revision || restored < old.restored)
        }) else {
            *mark = (!id.is_empty()).then(|| Mark { fleet_id: id.clone(), revision, restored });
            return Ok(());
        };
        let now = match id {
            id if id.is_empty() => "is now empty".into(),
            id if *id != old.fleet_id => format!("now holds the fleet {id}"),
            _ => format!("has been rolled back to revision {revision}"),
        };
        Err(format!(
            "held the fleet {} at revision {}, but {now}. Its VMs are left alone, and nothing is served. \
             Bring etcd's data back, or run `fleetfit restore --force` with a backup; to give that fleet up, \
             delete {} and restart",
            old.fleet_id,
            old.revision,
            self.path.display()
        ))
    }

    /// Records the revision that this replica has committed as the leader.
    pub(super) fn advance(&self, fleet_id: &Name, revision: u64) {
        let mut mark = self.mark.lock();
        let restored = mark.as_ref().and_then(|mark| mark.restored);
        *mark = Some(Mark { fleet_id: fleet_id.clone(), revision, restored });
    }

    pub(super) async fn keep_saved(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_EVERY).await;
            self.save().await;
        }
    }

    pub(super) async fn save(self: &Arc<Self>) {
        let seen = self.clone();
        _ = tokio::task::spawn_blocking(move || {
            let (mut saved, mark) = (seen.saved.lock(), seen.mark.lock().clone());
            if *saved == mark {
                return;
            }
            let written = seen.write(&mark);
            let was_failing = seen.is_failing.swap(written.is_err(), Ordering::Relaxed);
            match written {
                Ok(()) => *saved = mark,
                Err(_) if was_failing => {}
                Err(cause) => {
                    tracing::warn!(path = ?seen.path, %cause, "cannot note what etcd holds, so a restart will forget it")
                }
            }
        })
        .await;
    }

    fn write(&self, mark: &Option<Mark>) -> std::io::Result<()> {
        let temporary = self.path.with_extension(format!("seen.{}", std::process::id()));
        self.path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        std::fs::write(&temporary, serde_json::to_vec(mark)?)?;
        std::fs::rename(temporary, &self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs protoc, as all tests of the feature etcd do"]
    async fn a_write_that_failed_is_tried_again() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mark) = (
            folder.path().join("seen"),
            Mark { fleet_id: "a".into(), revision: 1, restored: None },
        );
        let seen = Seen {
            path: path.clone(),
            mark: Some(mark).into(),
            saved: None.into(),
            is_failing: false.into(),
        };
        let seen = Arc::new(seen);
        std::fs::create_dir(&path).unwrap();
        seen.save().await;
        std::fs::remove_dir(&path).unwrap();
        seen.save().await;
        assert!(path.is_file());
    }
}
