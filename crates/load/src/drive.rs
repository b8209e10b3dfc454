//! Keeps calls in flight for a time, and measures them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// Makes one call at a time.
pub trait Caller: Send + 'static {
    fn call(&mut self) -> impl Future<Output = Result<Reply, Status>> + Send;
}

#[derive(Clone, Copy, Debug)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Reply {
    /// This many operations took effect.
    Done(u64),
    /// The server was overloaded.
    Refused,
}

#[derive(Clone, Copy, Debug)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Pace {
    /// Each caller calls again as soon as it has its reply.
    ClosedLoop,
    /// Calls are due on a fixed schedule, and a call's latency counts from when it was due. A server that stalls is
    /// therefore charged for every call that it delayed, and not only for those in flight.
    CallsPerSecond(f64),
}

/// The results of a run. Except for `refused_p50_ms`, the latencies are those of the calls that were not refused.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Measured {
    pub seconds: f64,
    pub operations: u64,
    pub operations_per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
    pub refused_calls: u64,
    pub refused_p50_ms: f64,
}

struct Tally {
    operations: u64,
    /// The latencies of the calls that took effect, in microseconds.
    done: Histogram<u32>,
    refused: Histogram<u32>,
}

/// Keeps every caller calling until `duration` has passed, `stop` is cancelled or a call fails. On return the callers
/// are back in `callers`, with no call in flight.
pub async fn drive<C: Caller>(
    callers: &mut Vec<C>,
    pace: Pace,
    duration: Duration,
    stop: &CancellationToken,
) -> Result<Measured, Status> {
    let (began, tickets, stop) = (Instant::now(), Arc::new(AtomicU64::new(0)), stop.child_token());
    let mut tasks = JoinSet::new();
    for mut caller in callers.drain(..) {
        let (tickets, stop) = (tickets.clone(), stop.clone());
        let next_due = move || match pace {
            Pace::ClosedLoop => Instant::now(),
            Pace::CallsPerSecond(rate) => {
                began + Duration::from_secs_f64(tickets.fetch_add(1, Relaxed) as f64 / rate)
            }
        };
        tasks.spawn(async move {
            let tally = run(&mut caller, next_due, began + duration, &stop).await;
            (caller, tally.inspect_err(|_| stop.cancel()))
        });
    }
    let (mut all, mut failure) = (Tally::new(), None);
    for (caller, tally) in tasks.join_all().await {
        callers.push(caller);
        match tally {
            Ok(tally) => {
                all.operations += tally.operations;
                all.done += tally.done;
                all.refused += tally.refused;
            }
            Err(status) => failure = failure.or(Some(status)),
        }
    }
    let seconds = began.elapsed().as_secs_f64();
    let ms = |histogram: &Histogram<u32>, quantile| {
        histogram.value_at_quantile(quantile) as f64 / 1000.0
    };
    failure.map_or(Ok(()), Err)?;
    Ok(Measured {
        seconds,
        operations: all.operations,
        operations_per_second: all.operations as f64 / seconds,
        p50_ms: ms(&all.done, 0.5),
        p99_ms: ms(&all.done, 0.99),
        p999_ms: ms(&all.done, 0.999),
        max_ms: ms(&all.done, 1.0),
        refused_calls: all.refused.len(),
        refused_p50_ms: ms(&all.refused, 0.5),
    })
}

async fn run(
    caller: &mut impl Caller,
    next_due: impl Fn() -> Instant,
    end: Instant,
    stop: &CancellationToken,
) -> Result<Tally, Status> {
    let mut tally = Tally::new();
    loop {
        let (due, now) = (next_due(), Instant::now());
        if due.max(now) >= end || stop.is_cancelled() {
            return Ok(tally);
        }
        if due > now && stop.run_until_cancelled(sleep_until(due)).await.is_none() {
            return Ok(tally);
        }
        let histogram = match caller.call().await? {
            Reply::Done(operations) => {
                tally.operations += operations;
                &mut tally.done
            }
            Reply::Refused => &mut tally.refused,
        };
        *histogram += due.elapsed().as_micros() as u64;
    }
}

impl Tally {
    fn new() -> Self {
        let histogram = || Histogram::new(2).expect("a valid precision");
        Self { operations: 0, done: histogram(), refused: histogram() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A caller that answers at once, except that its 100th call takes a second.
    struct Stalls(u32);

    impl Caller for Stalls {
        async fn call(&mut self) -> Result<Reply, Status> {
            self.0 += 1;
            if self.0 == 100 {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Ok(Reply::Done(1))
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_fixed_rate_counts_the_time_that_calls_queued() {
        let (pace, stop) = (Pace::CallsPerSecond(100.0), CancellationToken::new());
        let measured =
            drive(&mut vec![Stalls(0)], pace, Duration::from_secs(10), &stop).await.unwrap();
        // The stall delays 100 of the 1,000 calls, by 1 s down to nothing.
        assert_eq!((measured.operations, measured.p50_ms), (1000, 0.0));
        assert!((890.0..920.0).contains(&measured.p99_ms), "{measured:?}");
    }
}
