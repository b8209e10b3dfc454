"""EC2's options and prices, against moto. AWS's own model of each API checks the parameters."""

import json
import urllib.request

import boto3
from botocore.validate import validate_parameters
from harness import Daemon

from mocks.server import Cloud


def test_one_pool_mixes_images_and_shapes_its_instances(moto, tmp_path):
    ec2 = boto3.client("ec2", "us-east-1", endpoint_url=moto)
    x86, arm = (image["ImageId"] for image in ec2.describe_images()["Images"][:2])
    settings = f"""[pools.default.provider]
        kind = 'ec2'
        region = 'us-east-1'
        endpoint = '{moto}'
        image = '{x86}'
        poll_interval = '200ms'
        root_volume_size = '50Gi'
        root_volume_type = 'gp3'
        imdsv2 = true
        imds_hop_limit = 2
        [[pools.default.vm_types]]
        name = 'm6i.large'
        capacity.x86 = 1
        [[pools.default.vm_types]]
        name = 'm7g.large'
        capacity.arm = 1
        image = '{arm}'"""
    daemon = Daemon(tmp_path, settings).start()
    try:
        assert daemon.run("place a x86=1 --wait") and daemon.run("place b arm=1 --wait")
    finally:
        daemon.kill()
    made = [it["Instances"][0] for it in ec2.describe_instances()["Reservations"]]
    assert {it["InstanceType"]: it["ImageId"] for it in made} == {
        "m6i.large": x86,
        "m7g.large": arm,
    }
    options = made[0]["MetadataOptions"]
    assert (options["HttpTokens"], options["HttpPutResponseHopLimit"]) == ("required", 2)
    [root] = made[0]["BlockDeviceMappings"]
    [volume] = ec2.describe_volumes(VolumeIds=[root["Ebs"]["VolumeId"]])["Volumes"]
    assert (volume["Size"], volume["VolumeType"]) == (50, "gp3")


class PriceList(Cloud):
    """It has one product on each of two pages, and passes calls to EC2 on to moto."""

    def __init__(self, moto):
        super().__init__()
        self.moto = moto
        pricing = boto3.client("pricing", "us-east-1", endpoint_url=moto)
        self.shape = pricing.meta.service_model.operation_model("GetProducts").input_shape

    def answer(self, request):
        if request.headers["x-amz-target"] != "AWSPriceListService.GetProducts":
            passed = urllib.request.Request(self.moto, request.body, dict(request.headers))
            with urllib.request.urlopen(passed) as reply:
                return 200, reply.read().decode("ascii", "ignore")
        asked = json.loads(request.body)
        validate_parameters(asked, self.shape)
        kinds = self.shape.members["Filters"].member.members["Type"].enum
        assert all(it["Type"] in kinds for it in asked["Filters"])
        name, price = ("m6i.xlarge", "0.2") if "NextToken" in asked else ("m6i.large", "0.1")
        rate = {"unit": "Hrs", "pricePerUnit": {"USD": price}}
        terms = {"OnDemand": {"a": {"priceDimensions": {"b": rate}}}}
        product = {"product": {"attributes": {"instanceType": name}}, "terms": terms}
        more = {} if "NextToken" in asked else {"NextToken": "2"}
        return 200, json.dumps({"PriceList": [json.dumps(product)]} | more)


def test_prices_come_from_the_price_list(moto, typed):
    with PriceList(moto) as cloud:
        listed = json.loads(typed(f"types ec2 m6i. --max cpu=8 --endpoint {cloud.url} --json"))
    prices = {it["name"]: it["price_per_hour"] for it in listed["types"]}
    assert prices == {"m6i.large": 0.1, "m6i.xlarge": 0.2, "m6i.2xlarge": None}


def test_missing_credentials_name_the_remedy(typed, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert "aws login" in typed("init ec2 --endpoint http://127.0.0.1:1", code=1)
