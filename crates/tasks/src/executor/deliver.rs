//! Delivers a workspace's outputs from its VM to their URLs. Delivery is safe to repeat, and a repeat skips the large
//! files that have already arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use fleetfit_storage::{Error, Object, Parts, Target, Url};
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::TRANSFERS;
use super::attempt::Follower;
use super::mover::{AT_ONCE, Mover, PART, Snag, bounded};
use super::protocol::{Found, LISTING, Listing, Request, Text};
use super::session::Failure;
use crate::{Delivered, Output, Receipt, Workspace};

const LISTING_BYTES: u64 = 64 << 20;
/// The least size of each part of a multipart upload, and the most parts that a bucket accepts.
const UPLOAD_PARTS: (u64, u64) = (16 << 20, 10_000);
/// The note that is kept on the VM for a large file that has been delivered. Until then, the file's note is the id of
/// its upload.
const DONE: &str = "done";

#[derive(Default)]
pub(super) struct Delivery {
    pub(super) receipt: Receipt,
    /// Why any outputs could not be delivered, in words. `missing` names the outputs that the steps did not make.
    pub(super) problems: Vec<String>,
    pub(super) missing: Vec<String>,
}

/// Delivers all the outputs. One that fails does not stop the others. `None` if the connection has ended.
pub(super) async fn deliver(follower: Follower<'_>, workspace: &Workspace) -> Option<Delivery> {
    let mover = Mover::new(follower, follower.link.context.settings.store_timeout);
    let courier = Courier { mover, hopeless: Mutex::default() };
    let Listing { found, directories, missing, problems } = match courier.listing().await {
        Ok(listing) => listing,
        Err(snag) => {
            return Some(Delivery {
                problems: vec![format!("cannot list them: {}", words(snag)?)],
                ..Delivery::default()
            });
        }
    };
    let mut delivery =
        Delivery { receipt: Receipt { directories, ..Receipt::default() }, problems, missing };
    let parcels = address(&found, workspace, &mut delivery.problems);
    let sent = stream::iter(&parcels).map(|parcel| courier.send_unless_hopeless(parcel));
    let mut sent = sent.boxed().buffered(AT_ONCE).zip(stream::iter(&parcels));
    while let Some((outcome, Parcel { found, url, .. })) = sent.next().await {
        let Found { output, path, file, size, .. } = found;
        match outcome {
            Ok(()) if file.is_some() => delivery.receipt.files.push(Delivered {
                path: path.clone(),
                url: url.to_string(),
                size: *size,
            }),
            Ok(()) => delivery
                .receipt
                .directories
                .extend((*path == workspace.outputs[*output].path).then(|| path.clone())),
            Err(snag) => delivery.problems.push(format!("cannot deliver {path}: {}", words(snag)?)),
        }
    }
    Some(delivery)
}

/// A file or directory that the VM has found, and the URL to deliver it to.
struct Parcel<'a> {
    /// The entry's index in the VM's listing.
    key: usize,
    found: &'a Found,
    url: Url,
}

/// Works out each entry's URL. A file that is listed twice is kept once, and a file that would overwrite another is
/// reported in `problems`.
fn address<'a>(
    listed: &'a [Found],
    workspace: &Workspace,
    problems: &mut Vec<String>,
) -> Vec<Parcel<'a>> {
    let (mut parcels, mut first_at) = (Vec::new(), BTreeMap::new());
    for (key, found) in listed.iter().enumerate() {
        let mut note = |why| problems.push(format!("cannot deliver {}: {why}", found.path));
        let url = destination(workspace.outputs.get(found.output), &found.path);
        let Ok(url) = url.map_err(&mut note) else { continue };
        let first = *first_at.entry(url.to_string()).or_insert(key);
        if first == key || found.file.is_none() && listed[first].file.is_none() {
            parcels.push(Parcel { key, found, url });
        } else if listed[first].file != found.file {
            note(format!("{} goes to {url} too", listed[first].path));
        }
    }
    parcels
}

/// Describes a failure in words. `None` if the connection has ended.
fn words(snag: Snag) -> Option<String> {
    match snag {
        Snag::Vm(Failure::Broken) => None,
        Snag::Vm(Failure::Refused(why, _)) => Some(why),
        Snag::Storage(error) => Some(error.message),
    }
}

/// The URL for a path that the VM has found. A VM is not trusted, so the result is always within the output's own URL.
fn destination(output: Option<&Output>, path: &str) -> Result<Url, String> {
    let output = output.ok_or("it is none of the outputs")?;
    let rest = path
        .strip_prefix(output.prefix.as_ref().unwrap_or(&output.path))
        .ok_or("it is not within its output")?;
    // A match that is the prefix itself still needs a name.
    let name = path.rsplit('/').next().filter(|_| output.prefix.is_some() && rest.is_empty());
    output.url.parse::<Url>()?.join(name.unwrap_or(rest)).map_err(|rule| format!("its name {rule}"))
}

struct Courier<'a> {
    mover: Mover<'a>,
    /// The destinations that have failed for too long to be tried again. `Some(n)` is the folder of output number `n`,
    /// and `None` stands for all buckets.
    hopeless: Mutex<BTreeSet<Option<usize>>>,
}

impl Courier<'_> {
    async fn listing(&self) -> Result<Listing, Snag> {
        let text = self.read_some(LISTING, 0..LISTING_BYTES).await?;
        Ok(serde_json::from_slice(&text)
            .map_err(|_| Error::lasting("their list is garbled or too long"))?)
    }

    async fn send_unless_hopeless(&self, parcel: &Parcel<'_>) -> Result<(), Snag> {
        let place = parcel.url.is_local().then_some(parcel.found.output);
        if self.hopeless.lock().contains(&place) {
            return Err(Error::lasting("it was not tried after that").into());
        }
        let sent = self.send(parcel).await;
        if matches!(&sent, Err(Snag::Storage(error)) if error.is_passing) {
            self.hopeless.lock().insert(place);
        }
        sent
    }

    async fn send(&self, &Parcel { key, found, ref url }: &Parcel<'_>) -> Result<(), Snag> {
        let (storage, is_large) = (self.mover.storage(), found.size > PART);
        let Some(file) = &found.file else {
            return self.mover.patiently(|| bounded(storage.create_directory(url))).await;
        };
        let note = if is_large { self.note(key, None).await? } else { String::new() };
        if note != DONE {
            self.mover.patiently(|| self.send_file((key, &note), found, file, url)).await?;
            if is_large {
                self.note(key, Some(DONE)).await?;
            }
        }
        Ok(())
    }

    async fn send_file(
        &self,
        (key, note): (usize, &str),
        found: &Found,
        file: &str,
        url: &Url,
    ) -> Result<(), Snag> {
        let Follower { link, order, .. } = self.mover.follower;
        let (context, writer) = (&link.context, format!("{}-{key}", order.attempt.name));
        match bounded(self.mover.storage().create(url, writer, found.size, found.is_executable))
            .await?
        {
            Target::File(mut new) => {
                for part in parts(found.size, PART) {
                    let _turn = context.transfers.acquire().await;
                    new = bounded(new.append(self.read(file, part).await?)).await?;
                }
                bounded(new.finish()).await
            }
            Target::Object(object) if found.size <= PART => {
                let _turn = context.transfers.acquire().await;
                bounded(object.put(self.read(file, 0..found.size).await?)).await
            }
            Target::Object(object) => {
                // Abort an upload that a crash left open, since its parts are billed.
                drop((!note.is_empty()).then(|| object.resume(note.into())));
                self.upload(key, file, found.size, &object).await
            }
            _ => unreachable!("there is no other kind of target"),
        }
    }

    async fn upload(&self, key: usize, file: &str, size: u64, object: &Object) -> Result<(), Snag> {
        let mut upload = bounded(object.put_in_parts()).await?;
        self.note(key, Some(upload.id())).await?;
        let ranges = parts(size, UPLOAD_PARTS.0.max(size.div_ceil(UPLOAD_PARTS.1))).enumerate();
        let tags = stream::iter(ranges)
            .map(|(number, range)| self.upload_part(&upload, number, file, range));
        let tags: Vec<_> = tags.boxed().buffered(AT_ONCE).try_collect().await?;
        bounded(upload.finish(&tags)).await
    }

    /// Uploads one part, straight from the VM if possible, and returns the part's ETag.
    async fn upload_part(
        &self,
        upload: &Parts,
        number: usize,
        file: &str,
        range: Range<u64>,
    ) -> Result<String, Snag> {
        let Follower { link, folder: name, .. } = self.mover.follower;
        let (offset, size) = (range.start, range.end - range.start);
        let request = |url| Request::Upload { name, file, offset, size, url };
        if let Some(Text { text }) = self.mover.directly(|| upload.sign(number), request).await? {
            return Ok(text);
        }
        let relay = || async {
            let _turns = link
                .context
                .transfers
                .acquire_many(size.div_ceil(PART).min(TRANSFERS as u64) as u32)
                .await;
            bounded(upload.put(number, self.read(file, range.clone()).await?)).await
        };
        self.mover.patiently(relay).await
    }

    /// Returns the note that the VM keeps for a file, and replaces it if `text` is given.
    async fn note(&self, key: usize, text: Option<&str>) -> Result<String, Snag> {
        let Follower { link, folder: name, .. } = self.mover.follower;
        match link.session.call::<Text>(&Request::Note { name, key, text }, &[]).await {
            Err(Failure::Broken) => Err(Failure::Broken.into()),
            // A note that cannot be written, as on a full disk, must not keep the file itself from being delivered.
            answer => Ok(answer.map(|(earlier, _)| earlier.text).unwrap_or_default()),
        }
    }

    async fn read(&self, file: &str, range: Range<u64>) -> Result<Bytes, Snag> {
        let bytes = self.read_some(file, range.clone()).await?;
        let is_whole = bytes.len() as u64 == range.end - range.start;
        Ok(is_whole
            .then_some(bytes)
            .ok_or_else(|| Error::lasting("it changed while it was being read"))?)
    }

    /// Reads a range of a file on the VM. Returns fewer bytes if the file ends first.
    async fn read_some(&self, file: &str, range: Range<u64>) -> Result<Bytes, Snag> {
        let (Follower { link, folder: name, .. }, mut all) = (self.mover.follower, BytesMut::new());
        for part in parts(range.end - range.start, PART) {
            let (offset, size) = (range.start + part.start, part.end - part.start);
            let (serde::de::IgnoredAny, bytes) =
                link.session.call(&Request::ReadFile { name, file, offset, size }, &[]).await?;
            all.extend_from_slice(&bytes);
            if (bytes.len() as u64) < size {
                break;
            }
        }
        Ok(all.freeze())
    }
}

fn parts(size: u64, each: u64) -> impl Iterator<Item = Range<u64>> {
    (0..size).step_by(each as usize).map(move |start| start..size.min(start + each))
}
