//! One stream of an attempt's log, in pages. The last page is written anew as it grows, under the name of its
//! new end. So a log's size, which the journal has, says exactly which objects hold it.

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
    /// A place in [`STREAMS`].
    pub(crate) stream: usize,
}

impl Log<'_> {
    /// Where the page with this byte starts.
    pub(crate) fn page_start(offset: u64) -> u64 {
        offset - offset % PAGE_BYTES
    }

    fn page(&self, end: u64) -> String {
        format!("{}-{}.{end}", self.attempt, STREAMS[self.stream])
    }

    /// Stores a page from its start, and returns the log's new size.
    pub(crate) async fn write(&self, start: u64, page: Bytes) -> Result<u64> {
        let end = start + page.len() as u64;
        self.store.put(self.folder, &self.page(end), page).await.map(|()| end)
    }

    /// The bytes from an offset to the end of its page, in a log of this size.
    pub(crate) async fn read(&self, offset: u64, size: u64) -> Result<Bytes> {
        let start = Self::page_start(offset);
        let end = size.min(start + PAGE_BYTES);
        self.store.get(self.folder, &self.page(end), offset - start..end - start).await
    }

    /// Deletes the page that was the last, once the journal has a greater size.
    pub(crate) async fn drop_outgrown(&self, old_size: u64, new_size: u64) {
        if old_size < new_size && Self::page_start(old_size) < old_size {
            self.store.delete(self.folder, &self.page(old_size)).await;
        }
    }
}
