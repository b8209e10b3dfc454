//! What the client commands share, on top of the client library.

mod connection;
pub(crate) mod labels;
pub(crate) mod load;
pub(crate) mod needs;
pub(crate) mod route;
pub(crate) mod rules;
pub(crate) mod trouble;
pub(crate) mod work;

pub(crate) use fleetfit_client::Api as Client;
use fleetfit_proto::current;
use tonic::Code;

use crate::exit::Failure;
pub(crate) use connection::Connection;
pub(crate) use load::LoadTarget;

pub(crate) async fn pool(client: &mut Client, name: &str) -> Result<current::PoolStatus, Failure> {
    let pools = client.status().await?.pools;
    let names: Vec<_> = pools.iter().map(|pool| pool.name.as_str()).collect();
    Ok(pools[select_pool(&names, name)?].clone())
}

pub(crate) fn check_runs_commands(pool: &current::PoolStatus) -> Result<(), Failure> {
    let name = &pool.name;
    let message = format!(
        "pool \"{name}\" gives no access to its VMs; it needs real ones, and [pools.{name}.ssh] in the daemon's settings; \
         to try commands on this machine, start with `fleetfit init local`"
    );
    if pool.ssh || pool.local {
        Ok(())
    } else {
        Err(Failure::new(Code::FailedPrecondition, message))
    }
}

/// Returns the index of the pool called `name`. An empty name selects the only pool, or else the one called `default`,
/// as it does in Place.
pub(crate) fn select_pool(names: &[&str], name: &str) -> Result<usize, Failure> {
    let wanted = match (name, names) {
        ("", [only]) => only,
        ("", _) => "default",
        _ => name,
    };
    names.iter().position(|name| *name == wanted).ok_or_else(|| {
        let known = names.join(", ");
        Failure::new(
            Code::NotFound,
            format!("there is no pool {wanted:?}; give --pool one of {known}"),
        )
    })
}
