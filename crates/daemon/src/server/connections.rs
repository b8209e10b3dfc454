//! Accepts connections for gRPC or HTTP: limits, TLS, keepalive and graceful shutdown.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tonic::body::Body;

use super::Shared;
use super::slots::{CallSlots, Connections};
use crate::access::{Access, Peer};
use crate::config::NetworkLimits;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// The interval between pings. A peer that does not answer within the same time again is dropped.
const KEEPALIVE: Duration = Duration::from_secs(30);
/// A stream is given no more to send while this much is buffered, so that many slow readers take little memory.
const SEND_BUFFER_BYTES: usize = 32 << 10;
/// How many times a connection is checked for idleness within one `idle_timeout`.
const IDLE_CHECKS: u32 = 4;

pub(super) struct Call {
    pub(super) request: hyper::Request<Incoming>,
    pub(super) peer: Arc<Peer>,
}

pub(super) trait Handler: Send + Sync + 'static {
    /// Whether a connection past the limit is kept as a *spare*, which serves only the requests that are always served.
    const KEEPS_SPARES: bool;

    fn handle(self: Arc<Self>, call: Call) -> impl Future<Output = hyper::Response<Body>> + Send;

    /// The reply to give a request if its connection is a spare, or has too many calls open. `None` for a request that
    /// is always served.
    fn if_crowded(&self, path: &str) -> Option<fn() -> hyper::Response<Body>>;
}

/// Accepts and serves connections until the daemon is closing.
pub(super) async fn accept<H: Handler>(
    listener: TcpListener,
    shared: Arc<Shared>,
    limits: NetworkLimits,
    handler: H,
) {
    let (handler, open, mut number) = (Arc::new(handler), Arc::new(Connections::default()), 0);
    while let Some(accepted) = shared.closing.run_until_cancelled(listener.accept()).await {
        let Ok((stream, _)) =
            accepted.inspect_err(|cause| tracing::warn!(%cause, "cannot accept a connection"))
        else {
            // Most likely there is no file descriptor left, and trying again at once would spin.
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        number += 1;
        let access = shared.access();
        let most = limits.max_connections;
        let admitted = open.admit(number, most, access.needs_credentials());
        let is_spare = admitted.is_none();
        shared.metrics.connections_refused.inc_by(is_spare.into());
        let spare = || H::KEEPS_SPARES.then(|| open.admit_as_spare(number, most));
        let Some(peer) = admitted.or_else(spare) else { continue };
        let (own, handler, open) = (shared.clone(), handler.clone(), open.clone());
        shared.connections.spawn(async move {
            own.metrics.connections.inc();
            // Watch for revocation in a separate task, since the connection's task wakes far more often.
            let watch = tokio::spawn({
                let (own, peer, access) = (own.clone(), peer.clone(), access.clone());
                async move {
                    peer.revoked(&own.access, access).await;
                    tracing::info!("closing a connection whose credential was revoked");
                    peer.cut.cancel();
                }
            });
            let served = serve(stream, &own, &access, &peer, is_spare, limits, handler);
            if let Some(Err(cause)) = peer.cut.run_until_cancelled(served).await {
                tracing::debug!(%cause, "a connection failed");
            }
            watch.abort();
            own.metrics.connections.dec();
            open.leave(number);
        });
    }
}

async fn serve(
    stream: TcpStream,
    shared: &Shared,
    access: &Access,
    peer: &Arc<Peer>,
    is_spare: bool,
    limits: NetworkLimits,
    handler: Arc<impl Handler>,
) -> Result<(), axum::BoxError> {
    stream.set_nodelay(true)?;
    // A peer that connects and says nothing does not get the whole idle time-out.
    timeout(HANDSHAKE.min(limits.idle_timeout), stream.peek(&mut [0])).await??;
    let stream = match &access.tls {
        None => Either::Left(stream),
        Some(tls) => {
            let stream = timeout(HANDSHAKE, tls.acceptor.accept(stream)).await??;
            if let Some(chain) = stream.get_ref().1.peer_certificates() {
                // A reload may have come during the handshake, when there was no chain to review.
                _ = peer.certificates.set(chain.to_vec());
                peer.review(&shared.access()).then_some(()).ok_or("its authority was removed")?;
            }
            Either::Right(Box::new(stream))
        }
    };

    // Each call holds a clone of this counter until its reply ends, and resets it to zero.
    let idle_checks = Arc::new(AtomicU32::new(0));
    let slots = Arc::new(CallSlots::new(limits.max_streams));
    // A spare connection is closed after a refusal, so that its caller can reconnect within the limit.
    let turned_away = tokio::sync::Notify::new();
    let service = hyper::service::service_fn(|request: hyper::Request<Incoming>| {
        let (handler, busy, peer, slots) =
            (handler.clone(), idle_checks.clone(), peer.clone(), slots.clone());
        busy.store(0, Relaxed);
        let refusal = handler.if_crowded(request.uri().path());
        if is_spare && refusal.is_some() {
            turned_away.notify_one();
        }
        // Boxed, since hyper moves the future several times on its way to a task.
        Box::pin(async move {
            let slot = if refusal.is_some() && !is_spare { slots.take().await } else { None };
            let response = match refusal.filter(|_| slot.is_none()) {
                Some(refuse) => refuse(),
                None => handler.handle(Call { request, peer }).await,
            };
            let hold = move |frame| {
                let _slot = &slot;
                busy.store(0, Relaxed);
                frame
            };
            Ok::<_, Infallible>(response.map(|body| body.map_frame(hold)))
        })
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(limits.idle_timeout);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE);
    builder
        .http2()
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_concurrent_streams(limits.max_streams)
        .max_pending_accept_reset_streams(limits.max_streams as usize);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));

    let idle = async {
        while Arc::strong_count(&idle_checks) > 1 || idle_checks.fetch_add(1, Relaxed) < IDLE_CHECKS
        {
            sleep(limits.idle_timeout / IDLE_CHECKS).await;
        }
    };
    tokio::select! {
        biased;
        ended = behind_others(&mut connection) => return ended,
        _ = shared.closing.run_until_cancelled(idle) => connection.as_mut().graceful_shutdown(),
        () = turned_away.notified(), if is_spare => connection.as_mut().graceful_shutdown(),
    }
    // A call that began at the last moment is still answered, but a silent peer is not waited for.
    loop {
        match timeout(Duration::from_secs(1), &mut connection).await {
            Err(_) if Arc::strong_count(&idle_checks) > 1 => {}
            ended => return ended?,
        }
    }
}

/// Makes a future yield once before each poll, so that other woken tasks run first.
///
/// When a group is committed, each of its replies wakes the connection, and tokio runs a woken task next. That would
/// cost one write to the socket for each reply. Yielding first lets a single write carry them all.
fn behind_others<F: Future + Unpin>(mut future: F) -> impl Future<Output = F::Output> {
    let mut has_waited = false;
    std::future::poll_fn(move |context| {
        has_waited = !has_waited;
        if has_waited {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut future).poll(context)
    })
}
