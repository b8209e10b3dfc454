//! Objects under an allowed prefix of a bucket.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::signer::{Method, SignedUrlOptions};
use object_store::{GetOptions, ObjectMeta, ObjectStoreExt};

use crate::error::Result;
use crate::storage::{Origin, too_many};
use crate::{Client, Entry, Error, MOST_FILES};

/// How long a signed URL is valid. That is ample, since a URL is used at once, and a transfer that has begun goes on
/// after the URL expires.
const SIGNED_FOR: Duration = Duration::from_secs(3600);

/// One key in a bucket, whether or not an object has it yet.
#[derive(Clone)]
pub struct Object {
    pub(crate) client: Arc<dyn Client>,
    pub(crate) key: Path,
}

impl Object {
    /// Lists the object with this key or, if there is none, every object in the directory of that name. If both exist,
    /// `prefers_directory` says which is meant.
    pub(crate) async fn list(&self, prefers_directory: bool) -> Result<Vec<Entry>> {
        let own = match self.key.is_root() {
            true => None,
            false => match self.client.head(&self.key).await {
                Err(object_store::Error::NotFound { .. }) => None,
                found => Some(self.entry(found?)),
            },
        };
        // Some tools mark a directory with an empty object.
        if !prefers_directory && own.as_ref().is_some_and(|it| it.size > 0) {
            return Ok(Vec::from_iter(own));
        }
        let (mut entries, mut listing) = (Vec::new(), self.client.list(Some(&self.key)));
        while let Some(object) = listing.try_next().await? {
            entries.push(self.entry(object));
            if entries.len() > MOST_FILES {
                return Err(too_many());
            }
        }
        if entries.is_empty() {
            return own.map(|own| vec![own]).ok_or_else(Error::missing);
        }
        let parents = entries.iter().flat_map(|it| {
            it.relative.match_indices('/').map(|(at, _)| it.relative[..at].to_owned())
        });
        let parents = BTreeSet::from_iter(parents.chain([String::new()]));
        entries
            .retain(|it| it.size > 0 && !it.relative.is_empty() || !parents.contains(&it.relative));
        entries.push(Entry::directory(String::new()));
        Ok(entries)
    }

    fn entry(&self, ObjectMeta { location, size, e_tag, .. }: ObjectMeta) -> Entry {
        let relative = location.as_ref().strip_prefix(self.key.as_ref()).unwrap_or_default();
        Entry {
            relative: relative.trim_start_matches('/').into(),
            size,
            // A bucket stores no file modes, and some inputs are scripts, so every object counts as executable.
            is_executable: true,
            version: e_tag.unwrap_or_default(),
            origin: Origin::Object(Self { client: self.client.clone(), key: location }),
        }
    }

    pub(crate) async fn read(&self, version: &str, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let if_match = Some(version.into()).filter(|_| !version.is_empty());
        let options =
            GetOptions { if_match, range: Some(range.clone().into()), ..GetOptions::default() };
        let bytes = self.client.get_opts(&self.key, options).await?.bytes().await?;
        Some(bytes)
            .filter(|it| it.len() as u64 == range.end - range.start)
            .ok_or_else(Error::changed)
    }

    /// A signed URL for a request on this object. `None` if the daemon's credentials cannot sign.
    pub(crate) async fn sign(&self, method: Method, query: &[(&str, &str)]) -> Option<String> {
        let options = SignedUrlOptions::new().with_query(query.iter().copied());
        let signed = self.client.signed_url_opts(method, &self.key, SIGNED_FOR, &options).await;
        let warn = |cause: &_| tracing::warn!(why = ?crate::describe(cause), "cannot sign a URL, so a large object passes through the daemon");
        signed.inspect_err(warn).ok().map(Into::into)
    }

    pub async fn put(&self, bytes: Bytes) -> Result<()> {
        Ok(self.client.put(&self.key, bytes.into()).await.map(drop)?)
    }

    pub async fn put_in_parts(&self) -> Result<Parts> {
        Ok(self.resume(self.client.create_multipart(&self.key).await?))
    }

    /// Resumes the multipart upload that has this id.
    pub fn resume(&self, id: String) -> Parts {
        Parts { object: self.clone(), id, is_open: true }
    }
}

/// A multipart upload, whose parts are numbered from zero. Dropping it unfinished aborts the upload, because a bucket
/// would go on billing for its parts.
pub struct Parts {
    object: Object,
    id: String,
    is_open: bool,
}

impl Parts {
    pub fn id(&self) -> &str {
        &self.id
    }

    /// A URL to which anyone may PUT this part, and no other. `None` if the daemon's credentials cannot sign.
    pub async fn sign(&self, part: usize) -> Option<String> {
        self.object
            .sign(Method::PUT, &[("partNumber", &(part + 1).to_string()), ("uploadId", &self.id)])
            .await
    }

    /// Uploads one part, and returns its ETag.
    pub async fn put(&self, part: usize, bytes: Bytes) -> Result<String> {
        let Object { client, key } = &self.object;
        Ok(client.put_part(key, &self.id, part, bytes.into()).await?.content_id)
    }

    /// Completes the upload. `tags` has the ETag of each part, in order.
    pub async fn finish(&mut self, tags: &[String]) -> Result<()> {
        let parts = tags.iter().map(|tag| PartId { content_id: tag.clone() }).collect();
        self.object.client.complete_multipart(&self.object.key, &self.id, parts).await?;
        self.is_open = false;
        Ok(())
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        let (Object { client, key }, id) = (self.object.clone(), self.id.clone());
        if let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.is_open) {
            runtime.spawn(async move { client.abort_multipart(&key, &id).await });
        }
    }
}
