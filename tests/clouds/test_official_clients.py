"""The clouds' own Python clients work on the mocks, so the mocks are not only our reading."""

import time

import hcloud
import pytest
from google.oauth2.service_account import Credentials
from googleapiclient.discovery import build
from googleapiclient.errors import HttpError
from harness import eventually
from hcloud.images import Image
from hcloud.locations import Location

from mocks import google_auth
from mocks.discovery import apis
from mocks.gce import PROJECT, ZONES


def test_hcloud_creates_lists_and_deletes(hetzner):
    client = hcloud.Client(hetzner.token, api_endpoint=f"{hetzner.url}/v1", poll_interval=0.01)
    small = client.server_types.get_by_name("cx23")
    assert (small.cores, small.memory, small.locations[0].location.name) == (2, 4, "fsn1")
    attached = {
        key: getattr(client, key).get_all() for key in ("networks", "firewalls", "ssh_keys")
    }

    def create(number):
        place = {"location": Location(name="fsn1"), "labels": {"half": str(number % 2)}}
        image = Image(name="ubuntu-24.04")
        return client.servers.create(f"s{number}", small, image, **place, **attached)

    for number in range(120):
        create(number).action.wait_until_finished()
    with pytest.raises(hcloud.APIException, match="uniqueness_error"):
        create(0)
    time.sleep(hetzner.boot_seconds)
    odd = client.servers.get_all(label_selector="half=1")
    assert [it.name for it in odd] == [f"s{number}" for number in range(1, 120, 2)]
    assert {it.status for it in odd} == {"running"}
    assert odd[0].public_net.ipv4.ip != odd[0].private_net[0].ip
    for server in client.servers.get_all():
        server.delete().wait_until_finished()
    eventually(lambda: client.servers.get_all() == [])


def test_googles_client_creates_lists_and_deletes(gce):
    credentials = Credentials.from_service_account_info(google_auth.service_account(gce.url))
    options = {"api_endpoint": f"{gce.url}/compute/v1/"}
    compute = build("compute", "v1", credentials=credentials, client_options=options)
    instances, place = compute.instances(), {"project": PROJECT, "zone": ZONES[0]}
    gce.page_size = 2

    def create(number):
        body = {"name": f"s{number}", "labels": {"half": str(number % 2)}}
        template = "global/instanceTemplates/workers"
        made = instances.insert(**place, body=body, sourceInstanceTemplate=template).execute()
        return compute.zoneOperations().wait(**place, operation=made["name"]).execute()

    def names(**query):
        request = instances.aggregatedList(project=PROJECT, **query)
        while request:
            page = request.execute()
            for zone in page["items"].values():
                yield from (it["name"] for it in zone.get("instances", []))
            request = instances.aggregatedList_next(request, page)

    assert [create(number)["status"] for number in range(6)] == ["DONE"] * 6
    with pytest.raises(HttpError, match="already exists"):
        create(0)
    assert list(names(filter='(labels.half = "1")')) == ["s1", "s3", "s5"]
    for name in list(names()):
        instances.delete(**place, instance=name).execute()
    eventually(lambda: list(names()) == [])


@pytest.mark.parametrize(
    "body",
    [
        {"machine_type": "a"},
        {"name": "Capital"},
        {"scheduling": {"provisioningModel": "spot"}},
        {"disks": [{"initializeParams": {"diskSizeGb": 30}}]},
        {"status": "RUNNING"},
    ],
)
def test_the_discovery_document_refuses_a_wrong_request(body):
    with pytest.raises(AssertionError):
        apis()[0].check({"$ref": "Instance"}, body, "insert", is_request=True)
