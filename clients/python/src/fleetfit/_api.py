"""The API's message classes, built from its descriptors.

The classes live in a private descriptor pool. They therefore cannot clash with stubs that a program
has generated, and do not tie the program to one version of protobuf.
"""

from functools import cache
from importlib.resources import files
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

Message = Any

MAX_BATCH = 1000
MAX_REQUEST_BYTES = 4 << 20
MAX_RESPONSE_BYTES = 64 << 20
MAX_FAULT_BYTES = 256
# Every job carries this label, whose value identifies the client that holds the job.
HOLDER_LABEL = "fleetfit/client"
# The daemon gives an adopted job this label, which counts its adoptions.
ADOPTIONS_LABEL = "fleetfit/adoptions"

_POOL = descriptor_pool.DescriptorPool()
_DESCRIPTORS = files("fleetfit").joinpath("api.binpb").read_bytes()
for _file in descriptor_pb2.FileDescriptorSet.FromString(_DESCRIPTORS).file:
    _POOL.AddSerializedFile(_file.SerializeToString())


@cache
def message(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"fleetfit.v1.{name}"))


def _number(kind: str, name: str) -> int:
    return int(_POOL.FindEnumTypeByName(f"fleetfit.v1.{kind}").values_by_name[name].number)


def word(kind: str, number: int) -> str:
    """Returns an enum value as a word, such as "succeeded" for TASK_STATE_SUCCEEDED.

    A value that only a newer daemon knows gives "unknown".
    """
    values = _POOL.FindEnumTypeByName(f"fleetfit.v1.{kind}").values_by_number
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    return str(values[number].name.removeprefix(prefix).lower()) if number in values else "unknown"


RUNNING = _number("JobState", "JOB_STATE_RUNNING")
RELEASED = _number("JobState", "JOB_STATE_RELEASED")
FAILED = _number("JobState", "JOB_STATE_FAILED")
ADOPTED = _number("EventType", "EVENT_TYPE_JOB_ADOPTED")
MOVED = _number("EventType", "EVENT_TYPE_JOB_MOVED")
DRAINING = _number("VmState", "VM_STATE_DRAINING")
