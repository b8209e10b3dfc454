use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use fleetfit_core::{Resources, limits};
use fleetfit_load::{HeldJobs, Jobs, Measured, Pace, drive};
use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use crate::client::{Connection, LoadTarget, load};
use crate::exit::Failure;
use crate::output::{Output, json_line, notice, progress, say, table};

#[derive(clap::Args)]
#[command(after_help = "\
Places and releases made-up jobs, and releases them all at the end. The pool must have mock VMs, unless you give \
--allow-real-vms.

Example:
  fleetfit bench --duration 30s --batch 100")]
pub(crate) struct Args {
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// The most calls in flight at once
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = within(1, 100_000))]
    in_flight: usize,
    /// Send this many operations a second. Latency then includes the time that a call waits to be sent [default: as
    /// fast as replies come]
    #[arg(long, value_name = "N", value_parser = within(1, 100_000_000))]
    rate: Option<usize>,
    /// How many operations (places and releases) go in each call. More than one uses the Batch call
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within(1, MAX_BATCH as u64))]
    batch: usize,
    /// Call through the Rust client library, which batches concurrent calls and waits for each job to run
    #[arg(long, conflicts_with = "batch")]
    client: bool,
    /// How many jobs to place before measuring. That many stay live throughout
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = within(0, 100_000_000))]
    live: usize,
    #[command(flatten)]
    target: LoadTarget,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut client = self.connection.open().await?;
        let pool = self.target.find(&mut client).await?;
        let capacity =
            Resources::parse(pool.vm_types.iter().take(1).flat_map(|vm_type| &vm_type.capacity))?;

        let (stop, interrupted) = (CancellationToken::new(), super::interrupted()?);
        let stopper = stop.clone();
        tokio::spawn(async move {
            interrupted.await;
            stopper.cancel();
        });
        let pace = self
            .rate
            .map_or(Pace::ClosedLoop, |rate| Pace::CallsPerSecond(rate as f64 / self.batch as f64));
        let (duration, bar) = (
            self.duration.min(limits::DURATION),
            progress("placing the live jobs", self.in_flight as u64),
        );
        let (measured, released) = if self.client {
            let library = fleetfit_client::Client::with(self.connection.options())?;
            let mut callers =
                HeldJobs::share(&library, &pool.name, &capacity, self.live, self.in_flight);
            let measured = measure(&mut callers, HeldJobs::fill, bar, pace, duration, &stop).await;
            (measured, HeldJobs::release_all(callers).await.map_err(Failure::from))
        } else {
            let placement = PlacementServiceClient::new(client.transport.clone())
                .max_decoding_message_size(fleetfit_proto::MAX_RESPONSE_BYTES);
            let mut callers =
                Jobs::share(&placement, &pool.name, &capacity, self.live, self.in_flight);
            callers.iter_mut().for_each(|caller| caller.batch = self.batch);
            let measured = measure(&mut callers, Jobs::fill, bar, pace, duration, &stop).await;
            (
                measured,
                load::release_all(&mut client, callers.into_iter().flat_map(Jobs::into_live)).await,
            )
        };
        released
            .inspect_err(|_| notice("jobs whose ids start with bench- may be left in the pool"))?;
        if stop.is_cancelled() {
            return Err(Failure::new(Code::Cancelled, "interrupted; the jobs were released").into());
        }

        let measured = measured?;
        if self.rate.is_some_and(|rate| measured.operations_per_second < 0.95 * rate as f64) {
            notice(
                "the rate was not reached, so calls queued ever longer; lower --rate, or raise --in-flight",
            );
        }
        Ok(say(if self.output.json { json_line(&measured) } else { describe(&measured) })?)
    }
}

async fn measure<C: fleetfit_load::Caller>(
    callers: &mut Vec<C>,
    fill: impl AsyncFn(&mut C) -> Result<(), tonic::Status>,
    bar: indicatif::ProgressBar,
    pace: Pace,
    duration: Duration,
    stop: &CancellationToken,
) -> Result<Measured, tonic::Status> {
    for caller in bar.wrap_iter(callers.iter_mut()).take_while(|_| !stop.is_cancelled()) {
        fill(caller).await?;
    }
    drop(bar);
    drive(callers, pace, duration, stop).await
}

fn describe(measured: &Measured) -> String {
    let ms = |ms: f64| format!("{ms:.2} ms");
    let row = [
        measured.operations.to_string(),
        format!("{:.0}", measured.operations_per_second),
        ms(measured.p50_ms),
        ms(measured.p99_ms),
        ms(measured.p999_ms),
        ms(measured.max_ms),
        measured.refused_calls.to_string(),
    ];
    table(["OPERATIONS", "A SECOND", "P50", "P99", "P99.9", "MAX", "REFUSED CALLS"], [row])
}

fn within(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}
