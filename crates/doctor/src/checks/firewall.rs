//! Whether callers could reach a VM's sshd, and the ports that its jobs are given.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use fleetfit_core::{PortRange, Protocol};
use fleetfit_provider::exam::{EVERYONE, Examine, Finding, Firewall, Outcome, Rule};

use super::Patient;

impl Patient<'_> {
    pub(super) async fn network(&self, cloud: &dyn Examine) {
        self.say("route", [self.ask(cloud.route()).await.map_or_else(|it| it, Finding::passed)]);
        let firewall = match self.ask(cloud.firewall()).await {
            Ok(firewall) => firewall,
            Err(finding) => return self.say("firewall", [finding]),
        };
        if let Some(ssh) = &self.pool.ssh {
            let is_from_outside = firewall.is_public && ssh.jump.is_none();
            self.say(
                "firewall",
                [judge(&firewall, Protocol::Tcp, ssh.port..=ssh.port, is_from_outside)],
            );
        }
        for port in
            [self.pool.tuning.ready_port, self.pool.tuning.health_port].into_iter().flatten()
        {
            self.say(
                "firewall",
                [judge(&firewall, Protocol::Tcp, port..=port, firewall.is_public)],
            );
        }
        self.say("ports", self.ports(&firewall));
    }

    fn ports(&self, firewall: &Firewall) -> Vec<Finding> {
        let (range, name) = (self.pool.spec.launching.ports, &self.pool.spec.name);
        let of = |protocol| judge(firewall, protocol, range.numbers(), firewall.is_public);
        let servers = self.checks.config.servers.iter().filter(|it| it.pools.contains(name));
        let needed =
            Vec::from_iter(servers.flat_map(|it| it.job.ports()).map(|port| of(port.protocol)));
        if !needed.is_empty() {
            return needed;
        }
        // Only callers know which protocol their jobs speak, and whether they ask for ports at all.
        let [udp, tcp] = [Protocol::Udp, Protocol::Tcp].map(of);
        let but = |mut finding: Finding, closed| {
            finding.detail += &format!(", but {closed} is closed");
            finding
        };
        vec![match [&udp, &tcp].map(|it| it.outcome != Outcome::Failed) {
            [true, true] => return vec![udp, tcp],
            [true, false] => but(udp, "tcp"),
            [false, true] => but(tcp, "udp"),
            _ if range == PortRange::default() => Finding::passed(format!(
                "ports {range} are closed, which matters only if you place jobs with --port"
            )),
            _ => udp,
        }]
    }
}

fn judge(
    firewall: &Firewall,
    protocol: Protocol,
    ports: RangeInclusive<u16>,
    is_from_outside: bool,
) -> Finding {
    let word = if protocol == Protocol::Tcp { "tcp" } else { "udp" };
    let numbers = if ports.len() == 1 {
        ports.start().to_string()
    } else {
        format!("{}-{}", ports.start(), ports.end())
    };
    let what = format!("{word} port{} {numbers}", if ports.len() == 1 { "" } else { "s" });
    let (mut only_from, mut not_from) = (Vec::new(), None);
    for port in ports {
        let applies = |rule: &&Rule| {
            rule.protocol.is_none_or(|own| own == protocol)
                && rule.ports.contains(&port)
                && (!is_from_outside || is_outside(&rule.source))
        };
        let rules = firewall
            .rules
            .iter()
            .filter(applies)
            .take_while(|it| it.allows || it.source != EVERYONE);
        let deciding = rules.clone().take_while(|it| it.source != EVERYONE);
        not_from = not_from.or(deciding.filter(|it| !it.allows).map(|it| &it.source).next());
        match Vec::from_iter(rules.filter(|it| it.allows).map(|it| it.source.as_str())) {
            sources if sources.is_empty() => {
                let remedy =
                    firewall.remedy.replace("{ports}", &numbers).replace("{protocol}", word);
                let remedy = format!(
                    "{remedy}, where RANGE has your callers' addresses, such as 203.0.113.7/32"
                );
                return Finding::failed(format!("no rule lets callers reach {what}"), remedy);
            }
            sources if !sources.contains(&EVERYONE) => only_from = sources,
            _ => {}
        }
    }
    match (only_from.is_empty(), not_from) {
        (true, None) => Finding::passed(format!("anyone can reach {what}")),
        (true, Some(source)) => Finding::cannot_tell(format!(
            "some addresses, such as {source}, are kept from {what}, and your callers must not be there"
        )),
        (false, _) => Finding::cannot_tell(format!(
            "only {} can reach {what}, and your callers must be there",
            only_from.join(", ")
        )),
    }
}

/// Whether a rule's source is a range of public IPv4 addresses.
fn is_outside(source: &str) -> bool {
    source
        .split('/')
        .next()
        .and_then(|it| it.parse().ok())
        .is_some_and(|it: Ipv4Addr| !it.is_private())
}
