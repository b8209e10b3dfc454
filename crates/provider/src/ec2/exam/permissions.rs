//! Tries each call that a pool needs, as a dry run or in its smallest form.

use std::sync::Arc;

use fleetfit_core::VmType;

use super::super::find::MADE_UP_ID;
use super::super::reply::{self, text};
use super::super::topic::Topic;
use super::super::{Ec2, Query, tags};
use crate::exam::{Answer, Finding};
use crate::{Error, Provider, Result, Scope};

const TERMINATE: &str = "ec2:TerminateInstances";
const REMEDY: &str = "add that action to the IAM policy, which the manual's page on ec2 gives";

pub(super) fn is_denial(error: &Error) -> bool {
    ["UnauthorizedOperation", "AccessDenied"].iter().any(|code| error.message.contains(code))
}

impl Ec2 {
    pub(super) async fn try_permissions(
        &self,
        scope: &Scope,
        vm_types: &[Arc<VmType>],
    ) -> Vec<Finding> {
        let mut tried = vec![judge("ec2:DescribeInstances", self.list(scope).await.map(drop))];
        let mut images = vm_types
            .iter()
            .filter_map(|it| self.options.source_for(&self.settings, &it.name).image);
        if let Some(image) = images.find(|it| it.starts_with("resolve:")) {
            tried.push(judge("ssm:GetParameters", self.resolve(&image).await.map(drop)));
        }
        let subnet = self.settings.subnets.first().cloned().unwrap_or_default();
        for is_spot in [false, true] {
            if let Some(vm_type) = vm_types.iter().find(|it| it.spot == is_spot) {
                tried.push(judge("ec2:RunInstances", self.dry_run(scope, vm_type, &subnet).await));
            }
        }
        tried.push(self.may_terminate_its_own(scope).await);
        for topic in Topic::ALL
            .into_iter()
            .filter(|it| matches!(it, Topic::Status) || vm_types.iter().any(|it| it.spot))
        {
            let outcome = self.client.call(&topic.query(&[])).await;
            tried.push(judge(
                &format!("ec2:{}", topic.action()),
                outcome.map(drop).map_err(Into::into),
            ));
        }
        let problems = Vec::from_iter(tried.into_iter().filter_map(Result::err));
        match problems.is_empty() {
            true => {
                vec![Finding::passed("the credentials may list, launch and terminate instances")]
            }
            false => problems,
        }
    }

    /// Checks that the credentials may terminate this fleet's instances. The dry run has to name a made-up instance,
    /// which a policy limited to tagged instances refuses. So after a refusal, IAM's policy simulator is asked about an
    /// instance that has our tag.
    async fn may_terminate_its_own(&self, scope: &Scope) -> Answer<()> {
        let mut query = Query::new("TerminateInstances");
        query.set("InstanceId.1", MADE_UP_ID);
        query.set("DryRun", true);
        let Err(refusal) = self.client.call(&query).await else { return Ok(()) };
        if refusal.code == "DryRunOperation" {
            return Ok(());
        }
        match self.simulate_termination(scope).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(Finding::failed(
                format!("the credentials lack {TERMINATE}, so no VM could be stopped"),
                REMEDY,
            )),
            Err(_) if refusal.is_denial() => Err(Finding::failed(
                format!(
                    "EC2 denies a dry run of {TERMINATE}, so it may be that no VM could be stopped"
                ),
                format!(
                    "{REMEDY}. If the policy has it only for tagged instances, also allow iam:SimulatePrincipalPolicy, which can confirm that"
                ),
            )),
            Err(_) => Err(Finding::cannot_tell(format!(
                "a dry run of {TERMINATE} gave no answer: {}",
                refusal.error
            ))),
        }
    }

    async fn simulate_termination(&self, scope: &Scope) -> Answer<bool> {
        let iam = self
            .settings
            .iam()
            .ok_or_else(|| Finding::cannot_tell("IAM's endpoint is not known"))?;
        let (caller, account) = (self.client.caller().await?, self.client.account().await?);
        let role =
            caller.split_once(":assumed-role/").and_then(|(_, session)| session.split('/').next());
        let mut query = Query::new("SimulatePrincipalPolicy");
        query.set(
            "PolicySourceArn",
            role.map_or(caller.to_string(), |role| format!("arn:aws:iam::{account}:role/{role}")),
        );
        query.set("ActionNames.member.1", TERMINATE);
        let region = &self.settings.region;
        query.set(
            "ResourceArns.member.1",
            format!("arn:aws:ec2:{region}:{account}:instance/{MADE_UP_ID}"),
        );
        let tags =
            ["aws", "ec2"].map(|it| (format!("{it}:ResourceTag/{}", tags::FLEET), &scope.fleet_id));
        for (n, (key, value)) in
            (1..).zip(tags.into_iter().chain([("aws:RequestedRegion".into(), region)]))
        {
            query.set(format!("ContextEntries.member.{n}.ContextKeyName"), key);
            query.set(format!("ContextEntries.member.{n}.ContextKeyType"), "string");
            query.set(format!("ContextEntries.member.{n}.ContextKeyValues.member.1"), value);
        }
        let body = self.client.query(&iam, &query).await?;
        Ok(reply::read(&body, "SimulatePrincipalPolicyResponse", |root| {
            Ok(root.descendants().any(|it| text(it, "EvalDecision") == "allowed"))
        })?)
    }
}

/// Turns the outcome of trying `action` into a finding. A denial quotes AWS's message, because a launch can be denied
/// for lack of another action that it depends on.
fn judge(action: &str, outcome: Result<()>) -> Answer<()> {
    outcome.map_err(|error| match error.message.split("; add that action").next() {
        Some(said) if is_denial(&error) => {
            Finding::failed(format!("{action} is denied: {said}"), REMEDY)
        }
        _ => Finding::cannot_tell(format!("{action} could not be tried: {error}")),
    })
}
