//! Paging through a listing. A token is a position, so it survives restarts and changes to the list.

use fleetfit_core::Quoted;
use fleetfit_proto::MAX_BATCH;
use prost::Message;
use tonic::Code;

use super::ApiError;

const DEFAULT_SIZE: usize = 100;
/// A page ends early at this size, so that it stays under the 4 MiB that clients accept by default.
const PAGE_BYTES: usize = 2 << 20;

pub(super) struct Page {
    /// The page starts above this position.
    pub(super) after: u64,
    size: usize,
    /// Names the listing and its filters, so that a token from one listing cannot be used with another.
    listing: String,
}

impl Page {
    pub(super) fn parse(size: i32, token: &str, listing: String) -> Result<Self, ApiError> {
        let size = match usize::try_from(size) {
            Ok(0) => DEFAULT_SIZE,
            Ok(size) => size.min(MAX_BATCH),
            Err(_) => {
                return Err(ApiError::invalid(format!(
                    "page_size is {size}; it must not be negative"
                )));
            }
        };
        let mut page = Self { after: 0, size, listing };
        if !token.is_empty() {
            let after = token.get(8..).and_then(|position| u64::from_str_radix(position, 16).ok());
            page.after = after.filter(|after| page.token(*after) == token).ok_or_else(|| {
                let message = format!(
                    "page_token {} is not from this listing; send a next_page_token unchanged, \
                     with the same filters, or leave it empty",
                    Quoted(token)
                );
                ApiError::new(Code::InvalidArgument, "INVALID_PAGE_TOKEN", message)
            })?;
        }
        Ok(page)
    }

    /// How many entries to fetch. It is one more than the page holds, which shows whether another page follows.
    pub(super) fn to_fetch(&self) -> usize {
        self.size + 1
    }

    /// Fills the page from entries and their positions. Returns the page, and the next page's token or an empty string.
    pub(super) fn fill<M: Message>(
        &self,
        entries: impl Iterator<Item = (u64, M)>,
    ) -> (Vec<M>, String) {
        let (mut page, mut bytes, mut last) = (Vec::new(), 0, self.after);
        for (position, entry) in entries {
            if page.len() == self.size || bytes >= PAGE_BYTES {
                return (page, self.token(last));
            }
            (bytes, last) = (bytes + entry.encoded_len(), position);
            page.push(entry);
        }
        (page, String::new())
    }

    /// The token for the page that starts after `position`.
    pub(super) fn token(&self, position: u64) -> String {
        let check = crc32fast::hash(format!("{} {position}", self.listing).as_bytes());
        format!("{check:08x}{position:x}")
    }
}
