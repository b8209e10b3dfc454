//! Oversized messages, too many streams or connections, and idle connections.

use fleetfit_proto::v1;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::Code;

use crate::daemon::*;

/// HTTP/2's preface, and an empty SETTINGS frame.
const HELLO: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Sends the bytes, and returns all that comes back until the daemon hangs up.
async fn until_closed(address: &str, bytes: &[u8]) -> Vec<u8> {
    let (mut stream, mut reply) = (TcpStream::connect(address).await.unwrap(), Vec::new());
    stream.write_all(bytes).await.unwrap();
    _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut reply))
        .await
        .expect("the connection was left open");
    reply
}

#[tokio::test]
async fn an_oversized_message_is_refused() {
    let daemon = Daemon::serving("").await;
    let status = daemon.placement().place(place(&"x".repeat(5 << 20), "cpu=1")).await.unwrap_err();
    assert!(status.code() == Code::OutOfRange && status.message().contains("4194304"), "{status}");
    daemon.place("a", "cpu=1").await;
}

#[tokio::test]
async fn idle_connections_are_closed_but_not_one_with_a_quiet_watch() {
    let daemon = Daemon::serving("limits = { idle_timeout = '1s', max_streams = 7 }").await;
    let mut watch =
        daemon.placement().watch(v1::WatchRequest::default()).await.unwrap().into_inner();
    let http = daemon.http_address();
    let (_, _, _, settings) = tokio::join!(
        until_closed(&daemon.address, b""),
        until_closed(&daemon.address, b"PRI * "),
        until_closed(&http, b"GET / HT"),
        until_closed(&daemon.address, HELLO),
    );
    // SETTINGS_MAX_CONCURRENT_STREAMS, which the HTTP/2 library then enforces.
    assert!(settings.windows(6).any(|setting| setting == [0, 3, 0, 0, 0, 7]));
    daemon.place("a", "cpu=1").await;
    while watch.message().await.unwrap().unwrap().events.is_empty() {}
}

#[tokio::test]
async fn watchers_and_connections_past_their_limits_are_refused() {
    let daemon = Daemon::serving("limits = { max_watchers = 2, max_connections = 2 }").await;
    let (mut first, mut second) = (daemon.placement(), daemon.placement());
    let request = v1::WatchRequest::default;
    let streams = (first.watch(request()).await.unwrap(), second.watch(request()).await.unwrap());
    assert_eq!(
        refusal(&first.watch(request()).await.unwrap_err()),
        (Code::ResourceExhausted, "TOO_MANY_WATCHERS".into())
    );
    assert_eq!(until_closed(&daemon.address, HELLO).await, b"");
    first.place(place("a", "cpu=1")).await.unwrap();

    drop((streams, second));
    eventually("there is room again", async || daemon.placement().watch(request()).await.ok())
        .await;
}
