//! A watch that resumes by itself.

use std::time::Duration;

use fleetfit_proto::v1;
use tonic::{Code, Streaming};

use super::Connection;
use crate::exit::Failure;
use crate::output::notice;

pub(crate) struct Follower {
    connection: Connection,
    /// Always asks for what comes after the last message.
    request: v1::WatchRequest,
    stream: Streaming<v1::WatchResponse>,
}

impl Follower {
    pub(crate) async fn start(
        connection: Connection,
        request: v1::WatchRequest,
    ) -> Result<Self, Failure> {
        let stream = watch(&connection, &request).await?;
        Ok(Self { connection, request, stream })
    }

    /// The next events, if any. It waits out a daemon's restart.
    pub(crate) async fn next(&mut self) -> Result<v1::WatchResponse, Failure> {
        loop {
            let mut failure = match self.stream.message().await {
                Ok(Some(message)) => {
                    self.request.after_revision = Some(message.revision);
                    return Ok(message);
                }
                Ok(None) => Failure::new(Code::Unavailable, "the stream ended"),
                Err(status) => status.into(),
            };
            if failure.code == Code::Unavailable {
                notice("lost the daemon; reconnecting");
            }
            self.stream = loop {
                if failure.code != Code::Unavailable {
                    return Err(failure);
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
                match watch(&self.connection, &self.request).await {
                    Ok(stream) => break stream,
                    Err(again) => failure = again,
                }
            };
        }
    }
}

async fn watch(
    connection: &Connection,
    request: &v1::WatchRequest,
) -> Result<Streaming<v1::WatchResponse>, Failure> {
    Ok(connection.open().await?.placement.watch(request.clone()).await?.into_inner())
}
