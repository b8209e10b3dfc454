//! One try of a place, a release or a renewal, gathered with others. None of them waits for a VM, so
//! none waits behind another's.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_proto::full::{self, operation::Request};
use fleetfit_proto::server::EncodedBatchRequest;
use fleetfit_proto::v1::{self, renewal};
use prost::Message;
use prost::bytes::Bytes;

use crate::gather::Gather;
use crate::record::{Done, OperationResult};
use crate::retry::{Line, Miss};
use crate::{Error, Options};

const BATCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Just over the time for which a replica holds a call during a failover.
const RENEW_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Calls {
    line: Arc<Line>,
    operations: Gather<Bytes, OperationResult>,
    renewals: Gather<String, v1::Renewal>,
}

impl Calls {
    /// The future makes the calls. Renewals have a connection to themselves.
    pub(crate) fn new(options: &Options) -> (Self, impl Future<Output = ()> + use<>) {
        let line = Arc::new(Line::new(options.clone()));
        let (shared, own) = (line.clone(), Arc::new(Line::new(options.clone())));
        let (operations, batches) =
            Gather::new(move |operations| batch(shared.clone(), operations));
        let (renewals, renews) = Gather::new(move |job_ids| renew(own.clone(), job_ids));
        (Self { line, operations, renewals }, async { _ = tokio::join!(batches, renews) })
    }

    /// `operation` is from [`encode`].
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
        request: v1::AnswerMoveRequest,
    ) -> Result<v1::Job, Miss> {
        let call = |mut daemon: crate::Connection| async move {
            Ok(daemon.placement.answer_move(request).await?.into_inner().job.unwrap_or_default())
        };
        self.line.call(BATCH_TIMEOUT, call).await
    }

    /// The inner error says that the job has ended.
    pub(crate) async fn renew(&self, job_id: &str) -> Result<Result<(), Error>, Miss> {
        Ok(match self.renewals.send(job_id.into()).await?.result {
            Some(renewal::Result::Error(error)) => Err(error.into()),
            _ => Ok(()),
        })
    }
}

/// Once, for all its tries.
pub(crate) fn encode(request: Request) -> Bytes {
    full::Operation { request: Some(request) }.encode_to_vec().into()
}

async fn batch(line: Arc<Line>, operations: Vec<Bytes>) -> Result<Vec<OperationResult>, Miss> {
    let call = |daemon: crate::Connection| daemon.batch_encoded(EncodedBatchRequest { operations });
    Ok(line.call(BATCH_TIMEOUT, call).await?.results)
}

async fn renew(line: Arc<Line>, job_ids: Vec<String>) -> Result<Vec<v1::Renewal>, Miss> {
    line.call(RENEW_TIMEOUT, |mut daemon| async move {
        Ok(daemon.placement.renew(v1::RenewRequest { job_ids }).await?.into_inner().renewals)
    })
    .await
}
