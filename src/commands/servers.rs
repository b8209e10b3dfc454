use fleetfit_proto::{current, message};

use crate::client::Connection;
use crate::output::{Output, age, headed_table, plain, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Also list each single server of this kind, claimed or not. The kind is the NAME of a [servers.NAME] table in the
    /// settings
    server: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let request =
            message!(current::ListServersRequest { server: self.server.unwrap_or_default() });
        let reply = self.connection.open().await?.servers.list_servers(request).await?.into_inner();
        self.output.print(&reply, |reply| {
            let none = "no servers; add [servers.NAME] to the daemon's settings";
            let parts = [
                describe(&reply.statuses).or(Some(none.into())),
                headed_table(reply.servers.iter().map(server)),
            ];
            Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
        })
    }
}

/// Returns a table of the statuses, followed by notes on any problems. `None` if there are no servers.
pub(super) fn describe(statuses: &[current::ServerStatus]) -> Option<String> {
    let table = headed_table(statuses.iter().map(status))?;
    let notes = statuses.iter().flat_map(|it| {
        notes(it).map(|note| plain(&format!("{} in {}: {note}", it.server, it.pool)))
    });
    Some(format!("{table}\n\n{}", Vec::from_iter(notes).join("\n")).trim_end().into())
}

fn status(it: &current::ServerStatus) -> [(&'static str, String); 10] {
    let if_any = |count: i64| if count == 0 { String::new() } else { count.to_string() };
    let waits = match it.claims_waited {
        0 => "0".into(),
        count => format!("{count} (mean {:.1}s)", it.wait_seconds / count as f64),
    };
    [
        ("SERVER", it.server.clone()),
        ("POOL", it.pool.clone()),
        ("READY", format!("{}/{}", it.ready_count, it.wanted_count)),
        ("STARTING", it.starting_count.to_string()),
        ("OUTDATED", if_any(it.outdated_count)),
        ("CLAIMED", it.claimed_count.to_string()),
        ("CLAIMS", it.claims_served.to_string()),
        ("REFUSED", it.claims_refused.to_string()),
        ("WAITED", waits),
        ("WAITING", if_any(it.waiting_claim_count)),
    ]
}

fn notes(it: &current::ServerStatus) -> impl Iterator<Item = String> {
    let failure = it.trouble.as_ref().map(|trouble| {
        let what = match trouble.count {
            0 => "a server failed while unclaimed, and was replaced".into(),
            count => format!(
                "servers have failed {count} time(s) in a row, and new ones start after a pause"
            ),
        };
        let (task, ago, why) = (&it.failed_task_id, age(trouble.time), &trouble.message);
        format!("{what}; {ago} ago, {why}; see `fleetfit logs {task}`")
    });
    let idle = it.idle.then(|| "it is idle, and the next claim starts servers again".into());
    [Some(it.obstacle.clone()).filter(|it| !it.is_empty()), failure, idle].into_iter().flatten()
}

fn server(it: &current::Server) -> [(&'static str, String); 9] {
    let state = word(it.state().as_str_name(), "SERVER_STATE_");
    [
        ("TASK", it.task_id.clone()),
        ("POOL", it.pool.clone()),
        ("STATE", if it.outdated { state + " (outdated)" } else { state }),
        ("VM", it.vm_id.clone()),
        ("ADDRESS", it.address.clone()),
        ("PORTS", super::jobs::ports(&it.ports)),
        ("AGE", age(it.create_time)),
        ("CLAIMED FOR", it.claim_time.map(|time| age(Some(time))).unwrap_or_default()),
        ("REQUEST ID", it.request_id.clone()),
    ]
}
