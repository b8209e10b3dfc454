"""AWS: moto, behind the manual's IAM policy, with the few things that moto lacks."""

import json
import re
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import parse_qsl

import boto3
from botocore.validate import validate_parameters

from .server import Cloud, Refusal

MANUAL = Path(__file__).parents[3] / "docs/providers/ec2.md"
NOT_FREE = "The specified instance type is not eligible for Free Tier."


def documented_actions():
    policy = json.loads(re.search(r"```json\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1])
    actions = [it["Action"] for it in policy["Statement"]]
    return {one for it in actions for one in ([it] if isinstance(it, str) else it)}


class Ec2(Cloud):
    small = "m6i.large"

    def __init__(self, moto):
        super().__init__()
        self.moto, self.api = moto, boto3.client("ec2", "us-east-1", endpoint_url=moto)
        self.policy, self.vcpu_quota, self.plan = documented_actions(), 1000, "PAID"
        self.accepts_keys, self.by_token, self.queries = True, {}, []
        self.add_default_route()
        self.group = self.new_group()
        self.allow("tcp", 22, 22)
        self.image = self.new_image("ubuntu/images/noble")

    def settings(self, _folder):
        place = {"region": "us-east-1", "endpoint": self.url, "address": "public"}
        return place | {"image": self.image, "security_groups": [self.group]}

    def add_default_route(self):
        """A real default VPC comes with this."""
        [table] = self.api.describe_route_tables()["RouteTables"]
        gateway = self.api.create_internet_gateway()["InternetGateway"]["InternetGatewayId"]
        self.api.attach_internet_gateway(InternetGatewayId=gateway, VpcId=table["VpcId"])
        route = {"DestinationCidrBlock": "0.0.0.0/0", "GatewayId": gateway}
        self.api.create_route(RouteTableId=table["RouteTableId"], **route)

    def new_group(self, **more):
        name = f"group-{len(self.api.describe_security_groups()['SecurityGroups'])}"
        return self.api.create_security_group(GroupName=name, Description=name, **more)["GroupId"]

    def allow(self, protocol, first, last, source="0.0.0.0/0"):
        rule = {"IpProtocol": protocol, "FromPort": first, "ToPort": last, "CidrIp": source}
        self.api.authorize_security_group_ingress(GroupId=self.group, **rule)

    def new_image(self, name):
        return self.api.register_image(Name=name)["ImageId"]

    def vms(self):
        live = [{"Name": "instance-state-name", "Values": ["pending", "running"]}]
        found = self.api.describe_instances(Filters=live)["Reservations"]
        return {it["Instances"][0]["InstanceId"]: None for it in found}

    def answer(self, request):
        self.requests.append(request)
        if not request.headers["authorization"]:
            return 400, ""
        service = request.headers["authorization"].split("/")[3]
        target = request.headers["x-amz-target"]
        query = json.loads(request.body) if target else dict(parse_qsl(request.body.decode()))
        action = f"{service}:{target.split('.')[1] if target else query['Action']}"
        try:
            self.before(request)
            with self.lock:
                self.authorise(action, query)
                self.queries.append(query)
                reply = self.own_reply(action, query) or self.pass_on(request, query)
            self.after(request)
        except Refusal as it:
            if target:
                return it.status, json.dumps({"__type": it.code, "message": it.message})
            error = f"<Code>{it.code}</Code><Message>{it.message}</Message>"
            return it.status, f"<Response><Errors><Error>{error}</Error></Errors></Response>"
        return reply

    def authorise(self, action, query):
        if not self.accepts_keys:
            raise Refusal(403, "InvalidClientTokenId")
        needed = [action] if action != "sts:GetCallerIdentity" else []
        if action == "ec2:RunInstances":
            needed += ["ec2:CreateTags"]
            needed += ["ssm:GetParameters"] * query["ImageId"].startswith("resolve:")
            needed += ["iam:PassRole"] * ("IamInstanceProfile.Name" in query)
        # The policy is only for instances that have the fleet's tag, and a made-up one has none.
        is_untagged = action == "ec2:TerminateInstances" and "DryRun" in query
        for lacking in [it for it in needed if it not in self.policy or is_untagged]:
            code = "UnauthorizedOperation" if action.startswith("ec2") else "AccessDenied"
            raise Refusal(403, code, f"You are not authorized to perform: {lacking}")

    def own_reply(self, action, query):
        match action:
            case "servicequotas:GetServiceQuota":
                self.validate("service-quotas", action, query)
                return 200, json.dumps({"Quota": {"Value": float(self.vcpu_quota)}})
            case "freetier:GetAccountPlanState":
                self.validate("freetier", action, query)
                return 200, json.dumps({"accountPlanType": self.plan})
            case "pricing:GetProducts":
                return 200, "{}"
            case "iam:SimulatePrincipalPolicy":
                is_tagged = "aws:ResourceTag/fleetfit:fleet" in query.values()
                allows = is_tagged and query["ActionNames.member.1"] in self.policy
                result = f"<EvalDecision>{'allowed' if allows else 'implicitDeny'}</EvalDecision>"
                tag = "SimulatePrincipalPolicyResponse"
                return 200, f"<{tag}><member>{result}</member></{tag}>"
            case "ec2:RunInstances" if self.plan == "FREE" and "DryRun" not in query:
                found = self.api.describe_instance_types(InstanceTypes=[query["InstanceType"]])
                if not found["InstanceTypes"][0]["FreeTierEligible"]:
                    raise Refusal(400, "InvalidParameterCombination", NOT_FREE)
        return self.by_token.get(query.get("ClientToken"))

    def validate(self, service, action, query):
        model = boto3.client(service, "us-east-1", endpoint_url=self.moto).meta.service_model
        validate_parameters(query, model.operation_model(action.split(":")[1]).input_shape)

    def pass_on(self, request, query):
        passed = urllib.request.Request(self.moto, request.body, dict(request.headers))
        try:
            with urllib.request.urlopen(passed) as reply:
                reply = 200, reply.read().decode("ascii", "ignore")
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode("ascii", "ignore")
        if "ClientToken" in query:
            self.by_token[query["ClientToken"]] = reply
            self.launches += 1
        return reply
