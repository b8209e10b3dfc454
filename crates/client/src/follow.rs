//! A watch that resumes by itself.

use fleetfit_proto::server::EncodedWatchResponse;
use fleetfit_proto::{current, full, message, v1};
use prost::Message;
use tonic::{Code, Streaming};

use crate::api::recode;
use crate::retry::Backoff;
use crate::{Connection, Error, Options};

/// An open stream with its connection. The connection must be kept: one that has only a stream left sends no pings, and
/// would never notice a daemon that has hung.
type Watch = (Streaming<EncodedWatchResponse>, Connection);

/// A watch that delivers every event once and in order, across restarts and failovers. It has its own connection.
pub struct Follower {
    options: Options,
    /// The request with which to resume. It always asks for the events after the last message.
    request: current::WatchRequest,
    /// `None` from when the stream breaks until it is resumed.
    stream: Option<Watch>,
}

impl Follower {
    /// Connects and starts to watch. This needs a tokio runtime.
    pub async fn start(options: Options, request: full::WatchRequest) -> Result<Self, Error> {
        Self::start_current(options, recode(&request)).await
    }

    /// As [`Follower::start`], with a request that has the newer fields.
    pub async fn start_current(
        options: Options,
        request: current::WatchRequest,
    ) -> Result<Self, Error> {
        let mut follower = Self { options, request, stream: None };
        follower.stream = Some(follower.watch().await?);
        Ok(follower)
    }

    /// Waits for the next message, which may have no events. It waits through an outage, and calls `on_break` when one
    /// begins. It fails if the daemon has discarded the next event.
    pub async fn next(&mut self, on_break: impl FnMut()) -> Result<v1::WatchResponse, Error> {
        let (events, revision) = self.next_decoded(on_break).await?;
        Ok(v1::WatchResponse { events, revision })
    }

    /// As [`Follower::next`], with events that have the newer fields.
    pub async fn next_current(
        &mut self,
        on_break: impl FnMut(),
    ) -> Result<current::WatchResponse, Error> {
        let (events, revision) = self.next_decoded(on_break).await?;
        Ok(message!(current::WatchResponse { events, revision }))
    }

    async fn next_decoded<E: Message + Default>(
        &mut self,
        on_break: impl FnMut(),
    ) -> Result<(Vec<E>, i64), Error> {
        let EncodedWatchResponse { events, revision } = self.next_encoded(on_break).await?;
        let events = events.into_iter().map(E::decode).collect::<Result<_, _>>();
        Ok((events.map_err(|it| Error::new(Code::Internal, it))?, revision))
    }

    pub(crate) async fn next_encoded(
        &mut self,
        mut on_break: impl FnMut(),
    ) -> Result<EncodedWatchResponse, Error> {
        let mut backoff = Backoff::default();
        loop {
            let failure = match &mut self.stream {
                Some((stream, _)) => match stream.message().await {
                    Ok(Some(message)) => {
                        self.request.after_revision = Some(message.revision);
                        return Ok(message);
                    }
                    Ok(None) => Error::unavailable("the stream ended"),
                    Err(status) => status.into(),
                },
                None => match self.watch().await {
                    Ok(stream) => {
                        self.stream = Some(stream);
                        continue;
                    }
                    Err(failure) => failure,
                },
            };
            let was_open = self.stream.take().is_some();
            if !failure.is_passing() {
                return Err(failure);
            } else if was_open {
                on_break();
            }
            backoff.pause().await;
        }
    }

    fn watch(&self) -> impl Future<Output = Result<Watch, Error>> + use<> {
        let (options, request) = (self.options.clone(), self.request.clone());
        async move {
            let connection = options.connect().await?;
            Ok((connection.clone().watch_encoded(request).await?, connection))
        }
    }
}
