//! The daemon against a tonic service that does nothing, etcd and Redis, and then at scale.
//!
//! `cargo bench -p fleetfit --bench compare [-- PART...]` needs `etcd` and `redis-server` on the PATH, and starts each
//! server itself on loopback, with its data on the same disk.

mod auto;
mod backlog;
mod builds;
mod empty;
mod etcd;
mod overload;
mod process;
mod redis;
mod replicas;
mod rounds;
mod scale;
mod servers;
mod speed;
mod stalls;
mod tasks;
mod teams;
mod turns;
mod watchers;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The client and the empty service have as many threads as `fleetfit` gives itself.
fn main() -> anyhow::Result<()> {
    let threads = (std::thread::available_parallelism()?.get() - 1).clamp(1, 8);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()?
        .block_on(run())
}

async fn run() -> anyhow::Result<()> {
    let parts: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [role, address] = &parts[..]
        && role == empty::ROLE
    {
        return empty::serve(address).await;
    }
    let all = [
        "speed",
        "auto",
        "watchers",
        "crowd",
        "queue",
        "moves",
        "million",
        "stalls",
        "short-tasks",
        "queued-tasks",
        "claims",
        "teams",
        "restart",
        "simulate",
        "builds",
        "endurance",
        "overload",
        "replicas",
    ]
    .map(String::from);
    for part in if parts.is_empty() { &all[..] } else { &parts } {
        println!("\n== {part}");
        match part.as_str() {
            "speed" => speed::against_peers().await?,
            "auto" => auto::against_a_fixed_rule().await?,
            "builds" | "restart" | "simulate" if parts.is_empty() && builds::other().is_none() => {
                println!(
                    "not run: this part needs FLEETFIT_BENCH_OTHER, another build of fleetfit"
                );
            }
            "builds" => builds::side_by_side().await?,
            "restart" => builds::restart_with_a_million().await?,
            "simulate" => builds::simulate().await?,
            "crowd" => watchers::each_its_own().await?,
            "queue" => backlog::queue().await?,
            "moves" => backlog::moves().await?,
            "watchers" => watchers::a_hundred().await?,
            "million" => scale::a_million_jobs().await?,
            "stalls" => stalls::with_a_million_jobs().await?,
            "short-tasks" => tasks::short_ones().await?,
            "queued-tasks" => tasks::queued_ones().await?,
            "claims" => servers::claims_beside_places().await?,
            "teams" => teams::against_none().await?,
            "endurance" => scale::endurance().await?,
            "overload" => overload::ten_times().await?,
            "replicas" if cfg!(feature = "etcd") => replicas::failover().await?,
            "replicas" => println!("not run: this part needs --features etcd"),
            _ => anyhow::bail!("the parts are {}", all.join(", ")),
        }
    }
    Ok(())
}
