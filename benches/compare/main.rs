//! The daemon against a tonic service that does nothing and against etcd, and then at scale.
//!
//! `cargo bench -p fleetfit --bench compare [-- PART...]` needs `etcd` on the PATH, and starts each
//! server itself on loopback, with its data on the same disk.

mod auto;
mod builds;
mod empty;
mod etcd;
mod process;
mod replicas;
mod rounds;
mod scale;
mod speed;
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
    let all = ["speed", "auto", "watchers", "million", "endurance", "overload", "replicas"]
        .map(String::from);
    for part in if parts.is_empty() { &all[..] } else { &parts } {
        println!("\n== {part}");
        match part.as_str() {
            "speed" => speed::against_peers().await?,
            "auto" => auto::against_a_fixed_rule().await?,
            "builds" => builds::side_by_side().await?,
            "watchers" => watchers::a_hundred().await?,
            "million" => scale::a_million_jobs().await?,
            "endurance" => scale::endurance().await?,
            "overload" => scale::overload().await?,
            "replicas" if cfg!(feature = "etcd") => replicas::failover().await?,
            "replicas" => println!("not run: this part needs --features etcd"),
            _ => anyhow::bail!("the parts are {}, and builds", all.join(", ")),
        }
    }
    Ok(())
}
