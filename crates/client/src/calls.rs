//! Single tries of places and releases, which are batched together. None of them waits for a VM, so none holds up
//! another.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::current::{self, operation::Request};
use fleetfit_proto::server::EncodedBatchRequest;
use fleetfit_proto::{message, v1};
use prost::Message;
use prost::bytes::Bytes;

use crate::Api;
use crate::gather::Gather;
use crate::record::{Done, OperationResult};
use crate::retry::{Line, Miss};
use crate::{Error, Options};

const BATCH_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Calls {
    line: Arc<Line>,
    operations: Gather<Bytes, OperationResult>,
}

impl Calls {
    /// Returns the calls, and a future that must be polled for their batches to be sent.
    pub(crate) fn new(options: &Options) -> (Self, impl Future<Output = ()> + use<>) {
        let line = Arc::new(Line::new(options.clone()));
        let shared = line.clone();
        let (operations, batches) =
            Gather::new(move |operations| batch(shared.clone(), operations));
        (Self { line, operations }, batches)
    }

    /// Sends one operation, as [`encode`] returns it, in the next batch.
    pub(crate) async fn operate(&self, operation: Bytes) -> Result<Done, Miss> {
        let OperationResult { place, release, error } = self.operations.send(operation).await?;
        match (place.or(release), error) {
            (Some(done), _) => Ok(done),
            (_, Some(error)) => Err(Error::from(*error).into()),
            _ => Err(Miss {
                error: Error::unavailable("the daemon's reply was empty"),
                may_have_acted: true,
            }),
        }
    }

    pub(crate) async fn grant_login(
        &self,
        request: v1::GrantLoginRequest,
    ) -> Result<v1::GrantLoginResponse, Miss> {
        let call = |mut daemon: crate::Connection| async move {
            Ok(daemon.placement.grant_login(request).await?.into_inner())
        };
        self.line.call(BATCH_TIMEOUT, call).await
    }

    pub(crate) async fn answer_move(
        &self,
        request: current::AnswerMoveRequest,
    ) -> Result<current::Job, Miss> {
        let call = |daemon: crate::Connection| async move {
            Ok(Api::from(daemon)
                .placement
                .answer_move(request)
                .await?
                .into_inner()
                .job
                .unwrap_or_default())
        };
        self.line.call(BATCH_TIMEOUT, call).await
    }
}

/// Encodes an operation once, so that all of its tries can share the bytes.
pub(crate) fn encode(request: Request) -> Bytes {
    message!(current::Operation { request: Some(request) }).encode_to_vec().into()
}

async fn batch(line: Arc<Line>, operations: Vec<Bytes>) -> Result<Vec<OperationResult>, Miss> {
    let call = |daemon: crate::Connection| daemon.batch_encoded(EncodedBatchRequest { operations });
    Ok(line.call(BATCH_TIMEOUT, call).await?.results)
}
