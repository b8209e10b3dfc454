//! One connection to the agent on a VM, on which any number of requests can wait at once.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::protocol::{Envelope, PREFIX, Request};
use crate::store::{PAGE_BYTES, PART_BYTES, STREAMS};

const PING_EVERY: Duration = Duration::from_secs(20);
/// The connection counts as lost after this much silence. The agent sends something every five seconds, but a busy VM
/// can be slow.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// The limit on a message's JSON, and likewise on its raw bytes. It is enforced, since a VM is not trusted.
const MOST_BYTES: usize = PART_BYTES;

type Answer = (Vec<u8>, Bytes);

pub(crate) struct Session {
    out: mpsc::UnboundedSender<Vec<u8>>,
    /// The requests that await answers, by id. `None` once the connection has ended.
    waiting: Mutex<Option<BTreeMap<u64, oneshot::Sender<Answer>>>>,
    last_id: AtomicU64,
}

pub(crate) enum Failure {
    /// The connection has ended, and the request may or may not have been obeyed.
    Broken,
    /// The agent could not obey the request, for this reason. The flag is `true` if the VM's disk is full.
    Refused(String, bool),
}

impl Session {
    /// Makes a session over these pipes. Also returns the future that carries its messages, which ends when the
    /// connection does and returns the reason.
    pub(super) fn over(
        from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> (std::sync::Arc<Self>, impl Future<Output = String>) {
        let (out, mut messages) = mpsc::unbounded_channel::<Vec<u8>>();
        let session = Self { out, waiting: Mutex::new(Some(BTreeMap::new())), last_id: 0.into() };
        let session = std::sync::Arc::new(session);
        let own = Closing(session.clone());
        let carry = async move {
            let speak = async {
                loop {
                    match timeout(PING_EVERY, messages.recv()).await {
                        Ok(message) => to.write_all(&message.unwrap_or_default()).await?,
                        Err(_) => own.0.send(&Request::Ping),
                    }
                }
            };
            let ended: std::io::Result<()> = tokio::select! {
                biased;
                ended = own.0.listen(from) => ended,
                ended = speak => ended,
            };
            ended.err().map(|cause| cause.to_string()).unwrap_or_default()
        };
        (session, carry)
    }

    async fn listen(&self, mut from: impl AsyncRead + Unpin) -> std::io::Result<()> {
        let garbled = || std::io::Error::other("the agent's answer is garbled");
        loop {
            let lengths = read(&mut from, 8).await?;
            let [text, bytes] = [0, 4]
                .map(|at| lengths[at..at + 4].iter().fold(0, |sum, it| sum << 8 | *it as usize));
            if text.max(bytes) > MOST_BYTES {
                return Err(garbled());
            }
            let (text, bytes) = (read(&mut from, text).await?, read(&mut from, bytes).await?);
            let Envelope { id, .. } = serde_json::from_slice(&text).map_err(|_| garbled())?;
            let caller = self.waiting.lock().as_mut().and_then(|waiting| waiting.remove(&id));
            caller.map(|caller| caller.send((text, bytes.into())));
        }
    }

    /// Sends a request that gets no answer.
    pub(super) fn send(&self, request: &Request) {
        self.write(0, request, &[]);
    }

    fn write(&self, id: u64, request: &Request, bytes: &[u8]) {
        #[derive(Serialize)]
        struct Numbered<'a> {
            id: u64,
            #[serde(flatten)]
            request: &'a Request<'a>,
        }
        let text = serde_json::to_vec(&Numbered { id, request }).expect("a request is valid JSON");
        let lengths = [text.len(), bytes.len()].map(|length| (length as u32).to_be_bytes());
        _ = self.out.send([lengths.as_flattened(), &text, bytes].concat());
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        request: &Request<'_>,
        bytes: &[u8],
    ) -> Result<(T, Bytes), Failure> {
        let (id, (caller, answer)) = (self.last_id.fetch_add(1, Relaxed) + 1, oneshot::channel());
        self.waiting.lock().as_mut().ok_or(Failure::Broken)?.insert(id, caller);
        self.write(id, request, bytes);
        let (text, bytes) = answer.await.map_err(|_| Failure::Broken)?;
        if let Ok(Envelope { error: Some(error), disk_full, .. }) = serde_json::from_slice(&text) {
            return Err(Failure::Refused(error, disk_full));
        }
        let garbled = |_| Failure::Refused("the agent's answer is garbled".into(), false);
        Ok((serde_json::from_slice(&text).map_err(garbled)?, bytes))
    }

    /// Reads up to one page of an attempt's log from the VM.
    pub(crate) async fn read_log(
        &self,
        attempt: &str,
        stream: usize,
        offset: u64,
    ) -> Result<Bytes, Failure> {
        let name = &format!("{PREFIX}{attempt}");
        let request = Request::ReadLog { name, stream: STREAMS[stream], offset, size: PAGE_BYTES };
        let (IgnoredAny, mut bytes) = self.call(&request, &[]).await?;
        bytes.truncate(PAGE_BYTES as usize);
        Ok(bytes)
    }
}

/// A guard that fails every waiting request when it is dropped, however the connection ends.
struct Closing(std::sync::Arc<Session>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.waiting.lock().take();
    }
}

/// Reads exactly `size` bytes. The timeout applies only to silence, so a slow connection is waited for.
async fn read(from: &mut (impl AsyncRead + Unpin), size: usize) -> std::io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; size], 0);
    while filled < size {
        let silent = |_| std::io::Error::other(format!("no answer for {LONGEST_SILENCE:?}"));
        match timeout(LONGEST_SILENCE, from.read(&mut bytes[filled..])).await.map_err(silent)?? {
            0 => return Err(std::io::Error::other("the connection closed")),
            count => filled += count,
        }
    }
    Ok(bytes)
}
