//! *Stages* a workspace's inputs: copies them to the VM before the attempt starts. If the connection breaks, the next
//! session resumes a large file where it stopped.

use std::collections::BTreeSet;
use std::time::Duration;

use fleetfit_provider::fingerprint;
use fleetfit_storage::{Entry, Error, MOST_FILES, Url};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::IgnoredAny;

use super::attempt::{Follower, Halt};
use super::collect::cut;
use super::mover::{AT_ONCE, Mover, PART, Snag, bounded};
use super::protocol::{Request, Size, Staged};
use super::session::Failure;
use crate::books::Order;
use crate::{Cause, End, Input, Workspace};

/// The longest that a VM is kept waiting for inputs that cannot be read. Outputs may be waited for longer, because
/// losing them wastes the whole run.
const PATIENCE: Duration = Duration::from_secs(120);

/// The name on the VM of the folder in which an attempt's inputs are staged.
pub(super) fn name_for(order: &Order) -> String {
    format!("staged-{}", order.attempt.name)
}

pub(super) async fn stage(follower: Follower<'_>, workspace: &Workspace) -> Result<(), Halt> {
    let (link, name) = (follower.link, name_for(follower.order));
    link.inputs.lock().entry(name.clone()).or_default();
    let mover = Mover::new(follower, link.context.settings.store_timeout.min(PATIENCE));
    let stager = Stager { mover, name };
    // List every input first, so that nothing is transferred for a task that lacks one.
    let (mut listings, mut all) = (
        stream::iter(&workspace.inputs).map(|it| stager.list(it)).boxed().buffered(AT_ONCE),
        Vec::new(),
    );
    while let Some(entries) = listings.try_next().await? {
        all.extend(entries);
        if all.len() > MOST_FILES {
            return Err(
                stager.not_started(&format!("its inputs have more than {MOST_FILES} files"))
            );
        }
    }
    let paths = BTreeSet::from_iter(workspace.inputs.iter().map(|it| it.path.as_str()));
    all.retain(|(input, entry)| !entry.as_ref().is_some_and(|it| is_covered(input, it, &paths)));
    if !all.is_empty() {
        let anew =
            link.session.call::<IgnoredAny>(&Request::StageAnew { name: &stager.name }, &[]).await;
        anew.map_err(|failure| follower.halt(failure))?;
    }
    let sent = stream::iter(&all).map(|(input, entry)| stager.send(input, entry.as_ref())).boxed();
    sent.buffer_unordered(AT_ONCE).try_collect().await
}

/// Whether an entry within a directory input is overridden by another input. `paths` has every input's path.
fn is_covered(directory: &Input, entry: &Entry, paths: &BTreeSet<&str>) -> bool {
    let path = format!("{}/{}/", directory.path, entry.relative);
    let mut ends = path.match_indices('/').map(|(at, _)| at);
    ends.any(|end| end > directory.path.len() && paths.contains(&path[..end]))
}

struct Stager<'a> {
    mover: Mover<'a>,
    name: String,
}

impl Stager<'_> {
    /// Lists the files and directories of one input. An input with inline `content` gives one item, with no entry.
    async fn list<'i>(&self, input: &'i Input) -> Result<Vec<(&'i Input, Option<Entry>)>, Halt> {
        let Some(url) = &input.url else { return Ok(vec![(input, None)]) };
        let url: Url = url.parse().map_err(|it| self.halt(input, Error::lasting(it).into()))?;
        let storage = self.mover.storage();
        let entries = self.mover.patiently(|| bounded(storage.list(&url))).await;
        Ok(entries
            .map_err(|snag| self.halt(input, snag))?
            .into_iter()
            .map(|it| (input, Some(it)))
            .collect())
    }

    async fn send(&self, input: &Input, entry: Option<&Entry>) -> Result<(), Halt> {
        let sent = match entry {
            Some(entry) => {
                self.send_entry(&format!("{}/{}", input.path, entry.relative), entry).await
            }
            None => {
                let (name, path, size) = (&*self.name, &*input.path, input.content.len() as u64);
                let file = &Staged { name, path, key: 0, size, is_executable: true };
                self.call(&Request::Stage { file, offset: 0 }, input.content.as_bytes()).await
            }
        };
        sent.map_err(|snag| self.halt(input, snag))
    }

    async fn send_entry(&self, path: &str, entry: &Entry) -> Result<(), Snag> {
        let (link, name, path) =
            (self.mover.follower.link, &*self.name, path.trim_end_matches('/'));
        if entry.is_directory() {
            return self.call(&Request::StageDirectory { name, path }, &[]).await;
        }
        let key = fingerprint([("path", path), ("version", &entry.version)]);
        let (file, mut offset) =
            (&Staged { name, path, key, size: entry.size, is_executable: entry.is_executable }, 0);
        if entry.size > PART {
            let download = |url| Request::Download { file, url, etag: &entry.version };
            if let Some(IgnoredAny) = self.mover.directly(|| entry.sign(), download).await? {
                return Ok(());
            }
            offset = link
                .session
                .call::<Size>(&Request::StagedSize(file), &[])
                .await?
                .0
                .size
                .min(entry.size);
        }
        loop {
            let end = entry.size.min(offset + PART);
            self.mover.patiently(|| self.relay(file, entry, offset..end)).await?;
            if end == entry.size {
                return Ok(());
            }
            offset = end;
        }
    }

    async fn relay(
        &self,
        file: &Staged<'_>,
        entry: &Entry,
        range: std::ops::Range<u64>,
    ) -> Result<(), Snag> {
        let _turn = self.mover.follower.link.context.transfers.acquire().await;
        let (offset, bytes) = (range.start, bounded(entry.read(range)).await?);
        self.call(&Request::Stage { file, offset }, &bytes).await
    }

    async fn call(&self, request: &Request<'_>, bytes: &[u8]) -> Result<(), Snag> {
        self.mover.follower.link.session.call::<IgnoredAny>(request, bytes).await?;
        Ok(())
    }

    fn halt(&self, input: &Input, snag: Snag) -> Halt {
        let source = input.url.as_ref().unwrap_or(&input.path);
        match snag {
            Snag::Storage(error) => self.not_started(&format!("cannot read {source}: {error}")),
            Snag::Vm(Failure::Refused(why, false)) => {
                self.not_started(&format!("its VM cannot take {source}: {why}"))
            }
            Snag::Vm(failure) => self.mover.follower.halt(failure),
        }
    }

    fn not_started(&self, detail: &str) -> Halt {
        let end = End::new(Cause::NotStarted, "it lacks an input", self.mover.follower.now());
        Halt::Ended(Box::new(End { detail: cut(detail).into(), ..end }.into()))
    }
}
