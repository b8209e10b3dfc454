//! Accepts a submission and its inputs. The inputs are in the store before the task is in the journal.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fleetfit_core::Name;
use futures_util::{Stream, StreamExt};
use rand::RngExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Tasks;
use crate::books::{Admission, Summary};
use crate::error::{Result, size};
use crate::store::{Blob, PART_BYTES};
use crate::{ErrorKind, Request, SharedInputs};

/// An upload fails if its caller sends nothing for this long, which frees its slot for another.
const UPLOAD_SILENCE: Duration = Duration::from_secs(60);

impl Tasks {
    /// Submits a task or an array. `inputs` yields the pieces of a tar archive, and is empty if there are no inputs.
    pub async fn submit(
        &self,
        mut request: Request,
        secrets: Vec<(String, String)>,
        mut inputs: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<Summary> {
        let context = self.0.context.clone();
        request.prepare(secrets, &context.sealer)?;
        // A failure of the store is reported only later, so that a repeat is answered even while the store does not
        // work.
        let store = context.store.check().await;
        let check = move |pool: &Name| context.check_pool(pool).and(store.clone());
        let folder = self.new_folder();
        let (mut blob, mut _discard) = (None, None);
        if let Some(first) = next_piece(&mut inputs).await? {
            let (mut trial, check, context) =
                (request.clone(), check.clone(), self.0.context.clone());
            let earlier = self.engine().call(move |books, fleet, now| {
                let known = (0, !trial.inputs_fingerprint.is_empty());
                books.admit(
                    &mut trial,
                    known,
                    &Admission { settings: &context.settings, check: &check },
                    fleet,
                    now,
                )
            });
            if let Some(earlier) = earlier.await? {
                return Ok(earlier);
            }
            _discard = Some(Discard(folder.clone(), self.0.discards.clone()));
            let (stored, digest) = self.store_inputs(&folder, first, inputs).await?;
            blob = Some(stored);
            if request.inputs_fingerprint.is_empty() {
                request.inputs_fingerprint = digest;
            }
        }
        let context = self.0.context.clone();
        self.engine()
            .call(move |books, fleet, now| {
                books.submit(
                    request,
                    (folder, blob),
                    &Admission { settings: &context.settings, check: &check },
                    fleet,
                    now,
                )
            })
            .await
    }

    /// Stores an archive for warm tasks, and calls `keep` with it. The archive is deleted afterwards, unless `keep` has
    /// passed it to [`Books::keep_shared_inputs`](crate::Books::keep_shared_inputs).
    pub async fn share_inputs<T>(
        &self,
        pieces: impl Stream<Item = Result<Bytes>> + Unpin,
        keep: impl AsyncFnOnce(SharedInputs) -> T,
    ) -> Result<T> {
        let folder = self.new_folder();
        let _discard = Discard(folder.clone(), self.0.discards.clone());
        let (blob, _) = self.store_inputs(&folder, Bytes::new(), pieces).await?;
        Ok(keep(SharedInputs { folder, blob }).await)
    }

    /// Whether an archive is still in the store. The store may have been emptied, or replaced by another.
    pub async fn has_inputs(&self, SharedInputs { folder, blob }: &SharedInputs) -> Result<bool> {
        match self.0.context.store.read(folder, blob, blob.size.saturating_sub(1)).await {
            Err(error) if error.kind == ErrorKind::NoOutputs => Ok(false),
            read => read.map(|_| true),
        }
    }

    /// A random name for a new folder. It has 22 characters, which a `Name` holds without an allocation.
    fn new_folder(&self) -> Name {
        format!("{:022x}", self.0.rng.lock().random::<u128>() >> 40).into()
    }

    /// Makes the checks that [`Tasks::submit`] would, except on the inputs and secrets. Without those, the request
    /// cannot be compared with an earlier one, so a name that is already in use passes.
    pub async fn validate(&self, mut request: Request) -> Result<()> {
        request.check()?;
        let context = self.0.context.clone();
        let admitted = self.engine().call(move |books, fleet, now| {
            let check = |pool: &Name| context.check_pool(pool);
            let admission = Admission { settings: &context.settings, check: &check };
            books.admit(&mut request, (0, false), &admission, fleet, now)
        });
        admitted.await.map(drop)
    }

    /// Refuses inputs that are over `tasks.max_inputs`. A caller that knows their size can check before it sends any.
    pub fn check_input_size(&self, bytes: u64) -> Result<()> {
        let most = self.0.context.settings.max_inputs;
        if bytes > most {
            let remedy = "exclude some, have the command download them, or raise tasks.max_inputs";
            return Err(ErrorKind::Full
                .error(format!("the inputs are over the limit of {}; {remedy}", size(most))));
        }
        Ok(())
    }

    /// Stores the inputs as an archive. Returns the archive, and its SHA-256 in hexadecimal.
    async fn store_inputs(
        &self,
        folder: &str,
        first: Bytes,
        mut rest: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<(Blob, String)> {
        let (context, _turn) = (&self.0.context, self.0.uploads.acquire().await);
        let (mut blob, mut buffer) = (Blob::empty("inputs"), BytesMut::new());
        let (mut digest, mut piece) =
            (ring::digest::Context::new(&ring::digest::SHA256), Some(first));
        while let Some(bytes) = piece {
            digest.update(&bytes);
            buffer.extend_from_slice(&bytes);
            self.check_input_size(blob.size + buffer.len() as u64)?;
            while buffer.len() >= PART_BYTES {
                context
                    .store
                    .append(folder, &mut blob, buffer.split_to(PART_BYTES).freeze())
                    .await?;
            }
            piece = next_piece(&mut rest).await?;
        }
        context.store.append(folder, &mut blob, buffer.freeze()).await?;
        Ok((blob, digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()))
    }
}

/// The next piece that is not empty.
async fn next_piece(
    inputs: &mut (impl Stream<Item = Result<Bytes>> + Unpin),
) -> Result<Option<Bytes>> {
    loop {
        let silent = |_| {
            ErrorKind::Invalid.error(format!("no more of the inputs came for {UPLOAD_SILENCE:?}"))
        };
        match timeout(UPLOAD_SILENCE, inputs.next()).await.map_err(silent)?.transpose()? {
            Some(piece) if piece.is_empty() => {}
            piece => return Ok(piece),
        }
    }
}

/// A guard that sends a folder to the janitor for deletion, however the call ends. The janitor spares the folder if a
/// submission uses it by then.
struct Discard(Name, mpsc::UnboundedSender<Name>);

impl Drop for Discard {
    fn drop(&mut self) {
        _ = self.1.send(self.0.clone());
    }
}
