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
async fn watchers_and_connections_past_their_limits_are_refused_but_renewals_are_not() {
    let daemon = Daemon::serving("limits = { max_watchers = 2, max_connections = 2 }").await;
    let (mut first, mut second) = (daemon.placement(), daemon.placement());
    let request = v1::WatchRequest::default;
    let streams = (first.watch(request()).await.unwrap(), second.watch(request()).await.unwrap());
    assert_eq!(
        refusal(&first.watch(request()).await.unwrap_err()),
        (Code::ResourceExhausted, "TOO_MANY_WATCHERS".into())
    );
    let lease = Some(prost_types::Duration { seconds: 60, nanos: 0 });
    first.place(v1::PlaceRequest { lease, ..place("a", "cpu=1") }).await.unwrap();
    let mut crowd = Vec::new();
    for _ in 0..40 {
        crowd.push(TcpStream::connect(&daemon.address).await.unwrap());
    }
    let refused = daemon.placement().place(place("b", "cpu=1")).await.unwrap_err();
    assert_eq!(refusal(&refused), (Code::Unavailable, "OVERLOADED".into()));
    daemon.run("renew a");
    assert_eq!(crowd[0].read(&mut [0]).await.unwrap(), 0);

    drop((streams, second));
    eventually("there is room again", async || daemon.placement().watch(request()).await.ok())
        .await;
}

#[tokio::test]
async fn places_that_wait_leave_their_connection_room_for_renewals() {
    let slow =
        "limits.max_streams = 16\npools.default.provider = { kind = 'mock', start_delay = '1h' }";
    let daemon = Daemon::serving(slow).await;
    let mut client = daemon.placement();
    daemon.run("place leased cpu=1 --lease 1h");
    client.get_job(v1::GetJobRequest { job_id: "leased".into() }).await.unwrap();
    let mut waits = tokio::task::JoinSet::new();
    for n in 0..40 {
        let (mut client, job) = (client.clone(), place(&n.to_string(), "cpu=1"));
        waits
            .spawn(async move { client.place(v1::PlaceRequest { wait_ready: true, ..job }).await });
    }
    eventually("the slots are taken", async || (daemon.jobs().await.len() == 15).then_some(()))
        .await;
    let renewed = client.renew(v1::RenewRequest { job_ids: vec!["leased".into()] });
    tokio::time::timeout(PATIENCE, renewed).await.unwrap().unwrap();
    let refused = waits.join_next().await.unwrap().unwrap().unwrap_err();
    assert_eq!(refusal(&refused), (Code::Unavailable, "OVERLOADED".into()));
}

#[tokio::test]
async fn the_grpc_port_takes_nothing_that_a_web_page_could_send() {
    use tonic::codegen::{Service, http};
    let daemon = Daemon::serving("").await;
    daemon.run("place a cpu=1 --wait");
    // ShutDownPool with force.
    let (path, body) = ("/fleetfit.v1.FleetService/ShutDownPool", "\0\0\0\0\x02\x10\x01");
    for kind in ["text/plain", "application/grpc"] {
        let post = format!(
            "POST {path} HTTP/1.0\r\nContent-Type: {kind}\r\nContent-Length: 7\r\n\r\n{body}"
        );
        assert!(text(&until_closed(&daemon.address, post.as_bytes()).await).contains(" 415 "));
    }
    let mut channel = daemon.channel();
    for kind in ["text/plain", "application/grpc-web"] {
        let post = http::Request::post(path)
            .header("content-type", kind)
            .body(tonic::body::Body::new(body.to_owned()));
        std::future::poll_fn(|context| channel.poll_ready(context)).await.unwrap();
        assert_eq!(channel.call(post.unwrap()).await.unwrap().status(), 415);
    }
    assert_eq!(daemon.json("jobs a")["job"]["state"], "JOB_STATE_RUNNING");
}
