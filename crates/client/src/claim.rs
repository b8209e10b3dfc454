//! Claims ready game servers. A session is a task of the daemon's, so dropping its handle does not end it.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::time::Duration;

use fleetfit_core::limits;
use fleetfit_proto::current::{self, renewal};
use fleetfit_proto::message;
use tokio::time::Instant;

use crate::record::ports_of;
use crate::request::new_id;
use crate::task::{Repeat, patiently};
use crate::{Api, Client, Error, Task};

/// A claim of a game server, which is sent when you await it. If no server is ready, the error's reason is
/// `NO_READY_SERVER`.
///
/// ```no_run
/// # async fn example(client: fleetfit_client::Client) -> Result<(), fleetfit_client::Error> {
/// let session = client.claim("arena").pools(["eu", "us"]).payload(r#"{"match": "m-81"}"#).await?;
/// println!("connect to {}:{}", session.address(), session.ports()["game"]);
/// # Ok(()) }
/// ```
#[must_use = "nothing is claimed until it is awaited"]
pub struct ClaimRequest {
    client: Client,
    request: current::ClaimRequest,
}

/// A claimed game server. Dropping this handle does not end the session.
#[derive(Clone)]
pub struct Session {
    client: Client,
    record: current::ClaimResponse,
}

impl Client {
    /// Begins a claim of a server that the daemon's settings describe as `[servers.NAME]`.
    pub fn claim(&self, server: impl Into<String>) -> ClaimRequest {
        self.claim_from(message!(current::ClaimRequest { server: server.into() }))
    }

    /// Begins a claim from a complete request message.
    pub fn claim_from(&self, request: current::ClaimRequest) -> ClaimRequest {
        ClaimRequest { client: self.clone(), request }
    }
}

fn span(span: Duration) -> Option<prost_types::Duration> {
    span.min(2 * limits::DURATION).try_into().ok()
}

impl ClaimRequest {
    /// Sets the pools to try, in order. The default is the pools in the server's settings.
    pub fn pools(mut self, pools: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.request.pools = pools.into_iter().map(Into::into).collect();
        self
    }

    /// Sets data for the server, of at most 64 KiB. The server reads it from the file that `FLEETFIT_PAYLOAD_FILE`
    /// names.
    pub fn payload(mut self, payload: impl Into<Vec<u8>>) -> Self {
        self.request.payload = payload.into();
        self
    }

    /// Makes the claim safe to repeat: any program that claims with this id gets the same session, so use the id of
    /// your match. If that session has ended, the error's reason is `SESSION_ENDED`.
    ///
    /// A claim without a request id is cancelled if it is dropped or gets no answer, since nobody could find its
    /// session.
    pub fn request_id(mut self, id: impl Into<String>) -> Self {
        self.request.request_id = id.into();
        self
    }

    /// If no server is ready, waits up to this long for one.
    pub fn wait(mut self, longest: Duration) -> Self {
        self.request.wait = span(longest);
        self
    }

    /// The daemon stops the session this long after the claim.
    pub fn max_session(mut self, longest: Duration) -> Self {
        self.request.max_session = span(longest);
        self
    }

    /// Has the daemon stop the session if it goes this long without [`Session::renew`]. The client does not renew the
    /// lease for you.
    pub fn lease(mut self, term: Duration) -> Self {
        self.request.lease = span(term);
        self
    }

    async fn send(self) -> Result<Session, Error> {
        let Self { client, mut request } = self;
        let mut unanswered =
            Unanswered(request.request_id.is_empty().then(|| (client.clone(), new_id())));
        unanswered.0.iter().for_each(|(_, id)| request.request_id.clone_from(id));
        let (began, wait) =
            (Instant::now(), request.wait.and_then(|it| Duration::try_from(it).ok()));
        let claim = move |mut api: Api, mut request: current::ClaimRequest| async move {
            // A try after an outage waits only for the time that is left.
            request.wait =
                wait.map_or(request.wait, |wait| span(wait.saturating_sub(began.elapsed())));
            api.servers.claim(request).await
        };
        let outcome = client.call_about_tasks(Repeat::IsSafe, request, claim).await;
        unanswered.0.take_if(|_| !outcome.as_ref().is_err_and(Error::is_passing));
        Ok(Session { client, record: outcome? })
    }
}

/// Cancels the claim with this request id when it is dropped, in case the daemon has given it a server.
struct Unanswered(Option<(Client, String)>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        let Some((client, request_id)) = self.0.take() else { return };
        let cancel = |mut api: Api, request: current::CancelClaimRequest| async move {
            api.servers.cancel_claim(request).await
        };
        let request = message!(current::CancelClaimRequest { request_id });
        let tries = patiently(client.shared().clone(), Repeat::IsSafe, request, cancel);
        client.spawn(async { _ = tries.await });
    }
}

impl IntoFuture for ClaimRequest {
    type Output = Result<Session, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

impl Session {
    pub fn task_id(&self) -> &str {
        &self.record.task_id
    }

    /// The host for players to connect to.
    pub fn address(&self) -> &str {
        &self.record.address
    }

    /// The number of each of the server's ports, by name.
    pub fn ports(&self) -> BTreeMap<String, u16> {
        ports_of(self.record.ports.clone())
    }

    /// The daemon's full reply to the claim.
    pub fn record(&self) -> &current::ClaimResponse {
        &self.record
    }

    /// The session's task, with which you can wait for its end, cancel it, or read its log.
    pub fn task(&self) -> Task {
        self.client.task(self.task_id())
    }

    /// Renews the session's lease. This fails if the session has ended.
    pub async fn renew(&self) -> Result<(), Error> {
        let request = message!(current::RenewRequest { job_ids: vec![self.task_id().into()] });
        let renew = async |mut api: Api, request| api.placement.renew(request).await;
        let mut reply = self.client.call_about_tasks(Repeat::IsSafe, request, renew).await?;
        match reply.renewals.pop().and_then(|renewal| renewal.result) {
            Some(renewal::Result::Error(error)) => {
                Err(crate::api::recode::<crate::v1::OperationError>(&error).into())
            }
            _ => Ok(()),
        }
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.record.fmt(f)
    }
}
