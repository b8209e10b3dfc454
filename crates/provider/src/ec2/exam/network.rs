//! The subnets, routes and security groups that a pool's VMs would get. Network ACLs are not read.

use roxmltree::Node;

use super::super::reply::text;
use super::super::{Ec2, Query};
use super::list;
use crate::AddressKind;
use crate::exam::{Answer, EVERYONE, Finding, Firewall, Rule};

struct Subnet {
    id: String,
    vpc: String,
    gives_public_addresses: bool,
}

struct RouteTable {
    /// The subnets that use this table. An empty name stands for all subnets that have no table of their own.
    subnets: Vec<String>,
    reaches_the_internet: bool,
}

impl Ec2 {
    pub(super) async fn check_route(&self) -> Answer<String> {
        let subnets = self.subnets().await?;
        if self.settings.address != AddressKind::Public && !self.options.public_ipv4 {
            return Err(Finding::cannot_tell(format!(
                "VMs have only private addresses, so callers must be in {} or have a way into it",
                subnets[0].vpc
            )));
        }
        let asks_for_public =
            !self.settings.subnets.is_empty() && self.settings.launch_template.is_none();
        for Subnet { id, vpc, gives_public_addresses } in &subnets {
            if !asks_for_public && !gives_public_addresses {
                let remedy = "have that subnet assign public addresses, or set subnets and no launch_template";
                return Err(Finding::failed(format!("{id} gives VMs no public address"), remedy));
            }
            let mut query = Query::new("DescribeRouteTables");
            query.set_filters([("vpc-id", vpc.as_str())]);
            let tables = self.each(query, "routeTableSet", |it| Some(route_table(it))).await?;
            let of = |name: &str| tables.iter().find(|it| it.subnets.iter().any(|own| own == name));
            if !of(id).or(of("")).is_some_and(|it| it.reaches_the_internet) {
                return Err(Finding::failed(
                    format!(
                        "{id} has no route to an internet gateway, so its public addresses cannot be reached"
                    ),
                    "add a route for 0.0.0.0/0 to its route table, or set subnets to public ones",
                ));
            }
        }
        Ok(format!(
            "VMs get public addresses in {} subnet(s), each with a route to the internet",
            subnets.len()
        ))
    }

    pub(super) async fn security_groups(&self) -> Answer<Firewall> {
        let (given, mut query) =
            (&self.settings.security_groups, Query::new("DescribeSecurityGroups"));
        let vpc = self.subnets().await?.remove(0).vpc;
        match (given.is_empty(), &self.settings.launch_template) {
            (true, Some(_)) => {
                return Err(Finding::cannot_tell(
                    "the launch template chooses the security groups",
                ));
            }
            (true, None) => {
                query.set_filters([("vpc-id", vpc.as_str()), ("group-name", "default")])
            }
            (false, _) => query.set_each("GroupId", given),
        }
        let read = |it: Node| {
            Some((text(it, "groupId").to_owned(), text(it, "vpcId").to_owned(), rules(it)))
        };
        let remedy = format!("set security_groups to groups of {vpc}");
        let groups = match self.each(query, "securityGroupInfo", read).await {
            Err(failure) if failure.code.starts_with("InvalidGroup") => {
                return Err(Finding::failed(failure.error, remedy));
            }
            groups => groups?,
        };
        if let Some((id, own, _)) = groups.iter().find(|(_, own, _)| !own.is_empty() && *own != vpc)
        {
            return Err(Finding::failed(
                format!("{id} is in {own}, and the subnets are in {vpc}"),
                remedy,
            ));
        }
        let allow = |group: &str| {
            format!(
                "`aws ec2 authorize-security-group-ingress --group-id {group} --protocol {{protocol}} --port {{ports}} --cidr RANGE`"
            )
        };
        Ok(Firewall {
            rules: groups.into_iter().flat_map(|(.., rules)| rules).collect(),
            is_public: self.settings.address == AddressKind::Public,
            remedy: match given.first() {
                Some(group) => format!("run {}", allow(group)),
                None => format!(
                    "make a security group in {vpc}, run {}, and put its id in security_groups",
                    allow("ID")
                ),
            },
        })
    }

    /// The subnets that VMs would be launched in. The list is never empty.
    async fn subnets(&self) -> Answer<Vec<Subnet>> {
        let (given, mut query) = (&self.settings.subnets, Query::new("DescribeSubnets"));
        match (given.is_empty(), &self.settings.launch_template) {
            (true, Some(_)) => {
                return Err(Finding::cannot_tell("the launch template chooses the network"));
            }
            (true, None) => query.set_filters([("default-for-az", "true")]),
            (false, _) => query.set_each("SubnetId", given),
        }
        let read = |it: Node| {
            let [id, vpc] = ["subnetId", "vpcId"].map(|key| text(it, key).into());
            Some(Subnet {
                id,
                vpc,
                gives_public_addresses: text(it, "mapPublicIpOnLaunch") == "true",
            })
        };
        let remedy = "set subnets to some that `aws ec2 describe-subnets` shows";
        match self.each(query, "subnetSet", read).await {
            Ok(found) if found.is_empty() => {
                Err(Finding::failed(format!("{} has no default VPC", self.settings.region), remedy))
            }
            Err(failure) if failure.code.starts_with("InvalidSubnet") => {
                Err(Finding::failed(failure.error, remedy))
            }
            found => Ok(found?),
        }
    }
}

fn route_table(table: Node) -> RouteTable {
    let users = list(table, "associationSet")
        .filter(|it| text(*it, "main") == "true" || !text(*it, "subnetId").is_empty());
    let is_way_out = |route: Node| {
        text(route, "gatewayId").starts_with("igw-")
            && text(route, "destinationCidrBlock") == EVERYONE
            && text(route, "state") != "blackhole"
    };
    RouteTable {
        subnets: users.map(|it| text(it, "subnetId").into()).collect(),
        reaches_the_internet: list(table, "routeSet").any(is_way_out),
    }
}

fn rules(group: Node) -> Vec<Rule> {
    let mut rules = Vec::new();
    for permission in list(group, "ipPermissions") {
        let [protocol, first, last] =
            ["ipProtocol", "fromPort", "toPort"].map(|key| text(permission, key));
        let ports = if protocol == "-1" { String::new() } else { format!("{first}-{last}") };
        for (set, key) in
            [("ipRanges", "cidrIp"), ("groups", "groupId"), ("prefixListIds", "prefixListId")]
        {
            rules.extend(
                list(permission, set)
                    .filter_map(|it| Rule::allowing(protocol, &ports, text(it, key))),
            );
        }
    }
    rules
}
