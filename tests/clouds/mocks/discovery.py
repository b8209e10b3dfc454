"""Google's discovery documents, as its Python client ships them. They judge requests and replies."""

import json
import re
from functools import cache

from googleapiclient.discovery_cache import get_static_doc

TYPES = {"string": str, "boolean": bool, "integer": int, "number": (int, float), "any": object}


class Api:
    def __init__(self, name):
        self.document = json.loads(get_static_doc(name, "v1"))
        self.routes = [(route(self.document, it), it) for it in methods(self.document)]

    def method_of(self, request):
        """The method, and its parameters from the path and the query, which are checked."""
        for pattern, method in self.routes:
            found = method["httpMethod"] == request.method and re.fullmatch(pattern, request.path)
            if found:
                given = found.groupdict() | request.query
                known = self.document["parameters"] | method["parameters"]
                # The document's text recommends this for aggregated lists, but it has no entry for it.
                if "`returnPartialSuccess`" in method["description"]:
                    known["returnPartialSuccess"] = {"pattern": "true|false"}
                for name, value in given.items():
                    assert name in known, f"{method['id']} has no parameter {name}"
                    assert re.fullmatch(known[name].get("pattern", ".*"), value), (name, value)
                return method, given
        return None, {}

    def check(self, schema, value, where, is_request=False):
        schema = self.resolved(schema)
        if schema["type"] == "object":
            assert isinstance(value, dict), where
            for key, inner in value.items():
                own = self.field(schema, key, where)
                assert not (is_request and own.get("readOnly")), f"{where}.{key} is output only"
                self.check(own, inner, f"{where}.{key}", is_request)
        elif schema["type"] == "array":
            assert isinstance(value, list), where
            for inner in value:
                self.check(schema["items"], inner, where, is_request)
        else:
            assert isinstance(value, TYPES[schema["type"]]), f"{where} is {value!r}"
            assert value in schema.get("enum", [value]), f"{where} is {value!r}"
            assert re.fullmatch(schema.get("pattern", "(?s).*"), str(value)), (
                f"{where} is {value!r}"
            )

    def masked(self, schema, value, fields):
        """A partial reply. Every field of the mask must exist."""
        mask = parse_mask(iter(re.findall(r"[^,()/]+|.", fields)))
        self.check_mask(schema, mask)
        return select(value, mask)

    def check_mask(self, schema, mask):
        schema = self.resolved(schema)
        schema = self.resolved(schema.get("items", schema))
        for key, inner in mask.items():
            self.check_mask(self.field(schema, key, "the mask"), inner)

    def field(self, schema, key, where):
        own = schema.get("properties", {}).get(key) or schema.get("additionalProperties")
        assert own, f"{where} has no field {key}"
        return own

    def resolved(self, schema):
        return self.document["schemas"][schema["$ref"]] if "$ref" in schema else schema


@cache
def apis():
    return [Api("compute"), Api("cloudbilling"), Api("cloudresourcemanager")]


def methods(resource):
    yield from resource.get("methods", {}).values()
    for inner in resource.get("resources", {}).values():
        yield from methods(inner)


def route(document, method):
    def group(found):
        """A parameter with a plus spans several parts of the path."""
        spanning = found[1] and method["parameters"][found[2]].get("pattern", ".+").strip("^$")
        return f"(?P<{found[2]}>{spanning or '[^/]+'})"

    path = re.sub(r"\{(\+?)(\w+)\}", group, method["path"])
    return re.compile(f"/{document['servicePath']}{path}")


def parse_mask(tokens):
    mask = {}
    at = mask
    for token in tokens:
        if token == ")":
            break
        if token == "(":
            at.update(parse_mask(tokens))
        elif token == ",":
            at = mask
        elif token != "/":
            at = at.setdefault(token, {})
    return mask


def select(value, mask):
    if not mask:
        return value
    if isinstance(value, list):
        return [select(inner, mask) for inner in value]
    wanted = [key for key in value if key in mask or "*" in mask]
    return {key: select(value[key], mask.get(key, mask.get("*"))) for key in wanted}
