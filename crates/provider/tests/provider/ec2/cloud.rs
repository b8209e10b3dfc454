//! A small EC2 that keeps instances and tokens, and misbehaves on cue.

use std::collections::{BTreeMap, VecDeque};

use super::status::{SPOT, STATUS};

pub(super) type Params = BTreeMap<String, String>;
pub(super) type Reply = (u16, String);

pub(super) const ACCOUNT: &str = "111111111111";
/// The account of every access key that starts with `OTHER`.
pub(super) const OTHER_ACCOUNT: &str = "222222222222";

#[derive(Default)]
pub(super) struct Cloud {
    pub(super) machines: Vec<Machine>,
    /// Instances on a page, before the filters are applied.
    pub(super) page_size: usize,
    /// New instances are unknown to every call but a repeated launch.
    pub(super) lagging: bool,
    pub(super) ignores_filters: bool,
    pub(super) ignores_dry_run: bool,
    pub(super) revoked_keys: Vec<&'static str>,
    /// Actions that the policy does not allow.
    pub(super) denied: Vec<&'static str>,
    /// An action whose reply never comes.
    pub(super) stalls: Option<&'static str>,
    /// Each request, with its access key.
    pub(super) log: Vec<(String, Params)>,
    cues: BTreeMap<&'static str, VecDeque<Cue>>,
}

#[derive(Default)]
pub(super) struct Machine {
    pub(super) id: String,
    pub(super) state: &'static str,
    pub(super) visible: bool,
    pub(super) public_address: Option<&'static str>,
    pub(super) tags: Params,
    /// The code and message of its `stateReason`.
    pub(super) reason: Option<(&'static str, String)>,
    /// Its checks and events, in XML.
    pub(super) status: String,
    /// The status of its spot request, in XML. `None` if it has no request.
    pub(super) spot_status: Option<String>,
    launch: Params,
}

/// What happens to the next request for an action.
pub(super) enum Cue {
    Behave,
    /// Answer so, and do nothing.
    Say(Reply),
    /// Do it, and close the connection without a reply.
    HangUp,
}

impl Cloud {
    pub(super) fn new() -> Self {
        Self { page_size: 100, ..Self::default() }
    }

    pub(super) fn cue(&mut self, action: &'static str, cues: impl IntoIterator<Item = Cue>) {
        self.cues.entry(action).or_default().extend(cues);
    }

    pub(super) fn fail(&mut self, action: &'static str, status: u16, code: &str) {
        self.cue(action, [Cue::Say(error(status, code))]);
    }

    pub(super) fn calls(&self, action: &str) -> Vec<Params> {
        self.log.iter().map(|(_, call)| call).filter(|c| c["Action"] == action).cloned().collect()
    }

    /// `None` is no reply.
    pub(super) fn answer(&mut self, key: &str, params: Params) -> Option<Reply> {
        self.log.push((key.into(), params.clone()));
        if self.revoked_keys.contains(&key) {
            return Some(error(401, "AuthFailure"));
        }
        match self.cues.get_mut(&*params["Action"]).and_then(VecDeque::pop_front) {
            None | Some(Cue::Behave) => Some(self.act(key, params)),
            Some(Cue::Say(reply)) => Some(reply),
            Some(Cue::HangUp) => {
                self.act(key, params);
                None
            }
        }
    }

    fn act(&mut self, key: &str, params: Params) -> Reply {
        let (action, other) = (params["Action"].clone(), key.starts_with("OTHER"));
        let inside = match action.as_str() {
            denied if self.denied.contains(&denied) => Err(error(403, "UnauthorizedOperation")),
            STATUS => self.statuses(&params),
            SPOT => self.spot_requests(&params),
            "GetCallerIdentity" => {
                let account = if other { OTHER_ACCOUNT } else { ACCOUNT };
                Ok(element("GetCallerIdentityResult", &element("Account", account)))
            }
            "DescribeInstances" if other => Ok("<reservationSet/>".into()),
            "DescribeInstances" => self.describe(&params),
            "RunInstances" => self.run(params),
            "TerminateInstances" => self.find(&params["InstanceId.1"]).map(|machine| {
                machine.state = "terminated";
                element("instancesSet", &element("item", &element("instanceId", &machine.id)))
            }),
            _ => Err(error(400, "InvalidAction")),
        };
        inside.map_or_else(|refusal| refusal, |inside| success(&action, &inside))
    }

    fn run(&mut self, launch: Params) -> Result<String, Reply> {
        if launch.contains_key("DryRun") && !self.ignores_dry_run {
            return Err(error(412, "DryRunOperation"));
        }
        let token = |p: &Params| (p.get("ClientToken").cloned(), p.get("SubnetId").cloned());
        match self.machines.iter().find(|machine| token(&machine.launch) == token(&launch)) {
            Some(first) if first.launch == launch => return Ok(first.xml(first.state)),
            Some(_) => return Err(error(400, "IdempotentParameterMismatch")),
            None => {}
        }
        let tag = |n, part| launch.get(&format!("TagSpecification.1.Tag.{n}.{part}")).cloned();
        let tags = (1..).map_while(|n| tag(n, "Key").zip(tag(n, "Value"))).collect();
        let (id, visible) = (format!("i-{:017x}", self.machines.len()), !self.lagging);
        let machine = Machine { id, state: "running", visible, tags, launch, ..Machine::default() };
        let reply = machine.xml("pending");
        self.machines.push(machine);
        Ok(reply)
    }

    fn describe(&mut self, params: &Params) -> Result<String, Reply> {
        let reservation = |machine: &Machine| element("item", &machine.xml(machine.state));
        if let Some(id) = params.get("InstanceId.1") {
            return Ok(element("reservationSet", &reservation(self.find(id)?)));
        }
        let from = params.get("NextToken").map_or(0, |token| token[3..].parse().unwrap());
        let page = self.machines.iter().skip(from).take(self.page_size);
        let shown = page.filter(|m| m.visible && (self.ignores_filters || m.passes(params)));
        let mut inside = element("reservationSet", &shown.map(reservation).collect::<String>());
        if from + self.page_size < self.machines.len() {
            inside += &element("nextToken", &format!("+/={}", from + self.page_size));
        }
        Ok(inside)
    }

    pub(super) fn find(&mut self, id: &str) -> Result<&mut Machine, Reply> {
        let found = self.machines.iter_mut().find(|machine| machine.visible && machine.id == id);
        found.ok_or_else(|| error(400, "InvalidInstanceID.NotFound"))
    }
}

impl Machine {
    fn passes(&self, params: &Params) -> bool {
        (1..).map_while(|n| Some((n, params.get(&format!("Filter.{n}.Name"))?))).all(|(n, name)| {
            let own = match name.strip_prefix("tag:") {
                Some(key) => self.tags.get(key).map(String::as_str),
                None => (name == "instance-state-name").then_some(self.state),
            };
            let mut values = (1..).map_while(|m| params.get(&format!("Filter.{n}.Value.{m}")));
            values.any(|value| Some(value.as_str()) == own)
        })
    }

    /// The interface comes first, with an address of its own, to mislead a careless reader.
    fn xml(&self, state: &str) -> String {
        let tag = |(key, value): (&String, &String)| {
            element(
                "item",
                &(element("key", key) + &element("value", &value.replace('&', "&amp;"))),
            )
        };
        let reason = |(code, message): &(&str, String)| {
            element("stateReason", &(element("code", code) + &element("message", message)))
        };
        let parts = [
            element("networkInterfaceSet", "<item><privateIpAddress>x</privateIpAddress></item>"),
            element("instanceId", &self.id),
            element("instanceState", &element("name", state)),
            self.reason.as_ref().map(reason).unwrap_or_default(),
            element("privateIpAddress", "192.0.2.1"),
            self.public_address.map(|address| element("ipAddress", address)).unwrap_or_default(),
            element("tagSet", &self.tags.iter().map(tag).collect::<String>()),
        ];
        element("instancesSet", &element("item", &parts.join("\n")))
    }
}

pub(super) fn success(action: &str, inside: &str) -> Reply {
    let namespace = "http://ec2.amazonaws.com/doc/2016-11-15/";
    (200, format!("<{action}Response xmlns=\"{namespace}\">{inside}</{action}Response>"))
}

pub(super) fn error(status: u16, code: &str) -> Reply {
    error_saying(status, code, "as scripted")
}

pub(super) fn error_saying(status: u16, code: &str, message: &str) -> Reply {
    let error = element("Error", &(element("Code", code) + &element("Message", message)));
    (status, element("Response", &element("Errors", &error)))
}

pub(super) fn element(name: &str, inside: &str) -> String {
    format!("<{name}>{inside}</{name}>")
}
