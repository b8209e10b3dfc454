//! Reads a task's log: from the store as far as that goes, and the rest straight from the VM.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::Tasks;
use crate::error::Result;
use crate::store::Log;
use crate::{Attempt, ErrorKind, TaskView};

/// How often a reader that follows the log checks for more.
const FOLLOW_EVERY: Duration = Duration::from_millis(250);
/// How long to wait for a VM's answer. After that, the reader gets only what the store has.
const VM_TIMEOUT: Duration = Duration::from_secs(5);

/// A position in a task's log. A reader that has lost its connection can resume from here.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LogCursor {
    /// The attempt's number, counted from one. Zero means the latest attempt.
    pub attempt: usize,
    /// The byte offsets in standard output and in standard error.
    pub offsets: [u64; 2],
    /// Whether to wait for more output, through later attempts too, until the task has ended.
    pub follows: bool,
}

impl Tasks {
    /// Reads the next bytes of each stream, and moves the cursor past them. `None` at the end of the log.
    pub async fn read_log(&self, id: &str, cursor: &mut LogCursor) -> Result<Option<[Bytes; 2]>> {
        let mut has_missed = false;
        loop {
            let view = self.one(id).await?;
            let (count, has_ended) = (view.task.attempts.len(), view.task.state.has_ended());
            if cursor.attempt == 0 {
                // If the task is waiting for another attempt, a follower skips the last attempt and waits for the next.
                let awaits_next = cursor.follows && !has_ended && view.task.attempt().is_none();
                cursor.attempt = (count + usize::from(awaits_next)).max(1);
            } else if cursor.attempt > count.max(1) && !cursor.follows {
                return Err(ErrorKind::NotFound
                    .error(format!("task {:?} has had only {count} attempt(s)", view.id)));
            }
            if let Some(attempt) = view.task.attempts.get(cursor.attempt - 1) {
                match self.read_attempt(&view, attempt, cursor.offsets).await {
                    Ok(pieces) if pieces.iter().any(|piece| !piece.is_empty()) => {
                        (0..2).for_each(|stream| {
                            cursor.offsets[stream] += pieces[stream].len() as u64
                        });
                        return Ok(Some(pieces));
                    }
                    // The attempt may have changed since it was looked up: it may have ended and lost its folder on the
                    // VM, or its last page may have been replaced by a longer one. So look again.
                    Ok(_)
                        if attempt.end.is_none()
                            && !cursor.follows
                            && !std::mem::replace(&mut has_missed, true) =>
                    {
                        continue;
                    }
                    Err(error) if error.kind == ErrorKind::NoOutputs && attempt.end.is_none() => {
                        if self.one(id).await?.task.attempts.get(cursor.attempt - 1)
                            == Some(attempt)
                        {
                            return Err(error);
                        }
                        continue;
                    }
                    Err(error) => return Err(error),
                    Ok(_) if cursor.follows && cursor.attempt < count => {
                        (cursor.attempt, cursor.offsets) = (cursor.attempt + 1, [0; 2]);
                        continue;
                    }
                    Ok(_) => {}
                }
            }
            if has_ended || !cursor.follows {
                return Ok(None);
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }

    async fn read_attempt(
        &self,
        view: &TaskView,
        attempt: &Attempt,
        offsets: [u64; 2],
    ) -> Result<[Bytes; 2]> {
        let (context, mut pieces) = (&self.0.context, [Bytes::new(), Bytes::new()]);
        let session = context.session(attempt.vm).filter(|_| attempt.end.is_none());
        for (stream, offset) in offsets.into_iter().enumerate() {
            let log = Log {
                store: &context.store,
                folder: &view.given.folder,
                attempt: &attempt.name,
                stream,
            };
            if offset < attempt.log_sizes[stream] {
                pieces[stream] = log.read(offset, attempt.log_sizes[stream]).await?;
            } else if let Some(session) = &session
                && let Ok(Ok(bytes)) =
                    timeout(VM_TIMEOUT, session.read_log(&attempt.name, stream, offset)).await
            {
                pieces[stream] = bytes;
            }
        }
        Ok(pieces)
    }
}
