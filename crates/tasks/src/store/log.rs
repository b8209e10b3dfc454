//! One stream of an attempt's log, stored in pages.
//!
//! Each page is named after the offset at which it ends. As the last page grows, it is written again under its new
//! name. So the log's size, which is in the journal, says exactly which objects hold the log.

use bytes::Bytes;

use super::Store;
use crate::error::Result;

pub(crate) const PAGE_BYTES: u64 = 256 << 10;
pub(crate) const STREAMS: [&str; 2] = ["stdout", "stderr"];

#[derive(Clone, Copy)]
pub(crate) struct Log<'a> {
    pub(crate) store: &'a Store,
    pub(crate) folder: &'a str,
    pub(crate) attempt: &'a str,
    /// An index into [`STREAMS`].
    pub(crate) stream: usize,
}

impl Log<'_> {
    /// The offset at which the page that holds this byte starts.
    pub(crate) fn page_start(offset: u64) -> u64 {
        offset - offset % PAGE_BYTES
    }

    fn page(&self, end: u64) -> String {
        format!("{}-{}.{end}", self.attempt, STREAMS[self.stream])
    }

    /// Stores a page that begins at offset `start`, and returns the log's new size.
    pub(crate) async fn write(&self, start: u64, page: Bytes) -> Result<u64> {
        let end = start + page.len() as u64;
        self.store.put(self.folder, &self.page(end), page).await.map(|()| end)
    }

    /// Reads from `offset` to the end of its page. `size` is the size of the whole log.
    pub(crate) async fn read(&self, offset: u64, size: u64) -> Result<Bytes> {
        let start = Self::page_start(offset);
        let end = size.min(start + PAGE_BYTES);
        self.store.get(self.folder, &self.page(end), offset - start..end - start).await
    }

    /// Deletes the old, shorter copy of the last page. Call this only once the new size is in the journal.
    pub(crate) async fn drop_outgrown(&self, old_size: u64, new_size: u64) {
        if old_size < new_size && Self::page_start(old_size) < old_size {
            self.store.delete(self.folder, &self.page(old_size)).await;
        }
    }
}
