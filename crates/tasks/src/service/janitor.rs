//! The *janitor* looks after the store. It expires ended tasks, deletes the folders that no task uses, and keeps
//! attempts from beginning while the store does not work.

use std::time::Duration;

use fleetfit_core::Name;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::executor::Context;

const EXPIRE_EVERY: Duration = Duration::from_secs(60);
const SWEEP_EVERY: Duration = Duration::from_secs(3600);
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// A folder that no task uses may be an upload in progress, so it is left for at least this long.
const YOUNGEST_ORPHAN: Duration = Duration::from_secs(86_400);

/// Runs until the engine stops.
pub(super) async fn run(context: &Context, discarded: mpsc::UnboundedReceiver<Name>) -> Option<()> {
    tokio::select! {
        biased;
        stopped = watch_store(context) => stopped,
        stopped = discard(context, discarded) => stopped,
        stopped = expire(context) => stopped,
        stopped = sweep(context) => stopped,
    }
}

async fn watch_store(context: &Context) -> Option<()> {
    let mut is_failing = false;
    loop {
        context.store.failed.notified().await;
        loop {
            let trouble = context.store.probe().await.err().map(|error| error.message);
            match (&trouble, std::mem::replace(&mut is_failing, trouble.is_some())) {
                (Some(trouble), false) => {
                    tracing::error!(?trouble, "no task starts until the store works again")
                }
                (None, true) => tracing::info!("the store of tasks' logs and files works again"),
                _ => {}
            }
            context.engine.decide(|books, _, _| books.set_store_trouble(trouble)).await?;
            if !is_failing {
                break;
            }
            sleep(PROBE_EVERY).await;
        }
    }
}

/// Deletes the folders that it is sent. It asks the engine first, so a folder is deleted only once the committed state
/// shows that no task uses it.
async fn discard(context: &Context, mut discarded: mpsc::UnboundedReceiver<Name>) -> Option<()> {
    loop {
        let mut folders = Vec::new();
        (discarded.recv_many(&mut folders, 1000).await > 0).then_some(())?;
        let unused = context.engine.decide(move |books, _, _| {
            folders.retain(|folder| !books.uses_folder(folder));
            folders
        });
        for folder in unused.await? {
            delete(context, &folder).await;
        }
    }
}

async fn expire(context: &Context) -> Option<()> {
    let keep = context.settings.keep;
    loop {
        sleep(EXPIRE_EVERY.min(keep / 2)).await;
        while context.engine.decide(move |books, fleet, now| books.expire(keep, fleet, now)).await?
        {
        }
    }
}

/// Deletes the unused folders that a crash or a failed deletion has left.
///
/// After a restore, the folders of tasks that are newer than the backup look unused too. They stay while the hold
/// lasts, and for as long as their tasks would have been kept.
async fn sweep(context: &Context) -> Option<()> {
    loop {
        sleep(SWEEP_EVERY).await;
        for folders in context.store.folders().await.unwrap_or_default().chunks(1000) {
            let mut folders = Vec::from_iter(folders.iter().map(Name::from));
            let orphans = context.engine.decide(move |books, fleet, now| {
                let has_hold = books.has_hold(fleet, now);
                folders.retain(|folder| !has_hold && !books.uses_folder(folder));
                folders
            });
            for folder in orphans.await? {
                let age = context.store.age(&folder).await.unwrap_or_default();
                if age > context.settings.keep.max(YOUNGEST_ORPHAN) {
                    delete(context, &folder).await;
                }
            }
        }
    }
}

async fn delete(context: &Context, folder: &str) {
    if let Err(error) = context.store.delete_folder(folder).await {
        tracing::warn!(folder, error = ?error.message, "cannot delete a folder that no task has; a later sweep will");
    }
}
