//! The scripted cloud's two calls that announce trouble.

use super::cloud::{Cloud, Params, Reply, element, error};

pub(super) const STATUS: &str = "DescribeInstanceStatus";
pub(super) const SPOT: &str = "DescribeSpotInstanceRequests";
pub(super) const IMPAIRED: &str = "<systemStatus><status>impaired</status></systemStatus>";

pub(super) fn spot_status(code: &str) -> String {
    element("code", code) + &element("updateTime", "2030-01-01T00:00:00.000Z")
}

pub(super) fn event(code: &str, description: &str, not_before: &str) -> String {
    let parts = [("code", code), ("description", description), ("notBefore", not_before)];
    element("item", &parts.map(|(name, text)| element(name, text)).concat())
}

impl Cloud {
    pub(super) fn statuses(&mut self, params: &Params) -> Result<String, Reply> {
        let ids = numbered(params, "InstanceId");
        if ids.len() > 100 || (!ids.is_empty() && params.contains_key("MaxResults")) {
            return Err(error(400, "InvalidParameterCombination"));
        }
        ids.iter().try_for_each(|id| self.find(id).map(drop))?;
        let all = self.machines.iter().map(|machine| (&machine.id, machine.status.clone()));
        Ok(self.page("instanceStatusSet", params, &ids, all))
    }

    pub(super) fn spot_requests(&self, params: &Params) -> Result<String, Reply> {
        let ids = numbered(params, "Filter.1.Value");
        if ids.len() > 100 || params.get("Filter.1.Name").is_some_and(|by| by != "instance-id") {
            return Err(error(400, "InvalidParameterValue"));
        }
        let all = (self.machines.iter())
            .filter_map(|m| Some((&m.id, element("status", m.spot_status.as_ref()?))));
        Ok(self.page("spotInstanceRequestSet", params, &ids, all))
    }

    fn page<'a>(
        &self,
        set: &str,
        params: &Params,
        ids: &[&String],
        all: impl Iterator<Item = (&'a String, String)>,
    ) -> String {
        let items: Vec<_> = all
            .filter(|(id, _)| self.ignores_filters || ids.is_empty() || ids.contains(id))
            .map(|(id, inside)| element("item", &(element("instanceId", id) + &inside)))
            .collect();
        let from = params.get("NextToken").map_or(0, |token| token.parse().unwrap());
        let to = items.len().min(from + self.page_size);
        let token = if to < items.len() { to.to_string() } else { String::new() };
        element(set, &items[from..to].concat()) + &element("nextToken", &token)
    }
}

fn numbered<'a>(params: &'a Params, key: &str) -> Vec<&'a String> {
    (1..).map_while(|n| params.get(&format!("{key}.{n}"))).collect()
}
