//! Streams a snapshot of the fleet as a backup file, while the daemon goes on serving.

use fleetfit_proto::{current, message};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use super::{Api, ApiError};

pub(super) type Stream = ReceiverStream<Result<current::BackupResponse, Status>>;

pub(super) async fn start(api: &Api) -> Result<Stream, ApiError> {
    let busy = |_| {
        let message = "another backup is being taken; retry when it is done";
        ApiError::new(Code::Unavailable, "BACKUP_IN_PROGRESS", message)
    };
    let turn = api.backups.clone().try_acquire_owned().map_err(busy)?;
    let snapshot = api.engine.run(|turn| turn.fleet.snapshot()).await?;
    let ((out, stream), closing, revision) =
        (mpsc::channel(1), api.closing.clone(), snapshot.revision() as i64);
    tokio::spawn(async move {
        for data in fleetfit_store::backup::write(snapshot) {
            let part = message!(current::BackupResponse { data, revision });
            match closing.run_until_cancelled(out.send(Ok(part))).await {
                Some(Ok(())) => tokio::task::yield_now().await,
                Some(Err(_)) => return,
                None => {
                    return drop(
                        out.send(Err(ApiError::closing("take the backup again").into())).await,
                    );
                }
            }
        }
        // Release the permit before the stream ends, so that the caller can start another backup at once.
        drop(turn);
    });
    Ok(ReceiverStream::new(stream))
}
