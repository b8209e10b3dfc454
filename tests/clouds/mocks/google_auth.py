"""Google's token server. Google's own library checks a service account's signature."""

import json
from functools import cache
from urllib.parse import parse_qsl

from cryptography.hazmat.primitives import serialization as form
from cryptography.hazmat.primitives.asymmetric import rsa
from google.auth import jwt

ACCESS_TOKEN = "dummy-access-token"
REFRESH_TOKEN = "dummy-refresh-token"
SUBJECT_TOKEN = "dummy-subject-token"


@cache
def key():
    return rsa.generate_private_key(65537, 2048)


def service_account(url):
    pem = key().private_bytes(form.Encoding.PEM, form.PrivateFormat.PKCS8, form.NoEncryption())
    return {
        "type": "service_account",
        "client_email": "fleetfit@trial.iam.gserviceaccount.com",
        "private_key": pem.decode(),
        "token_uri": f"{url}/token",
    }


def is_granted(request):
    if request.path.endswith(":generateAccessToken"):
        is_known = request.headers["authorization"].startswith(f"Bearer {ACCESS_TOKEN}")
        return is_known and "scope" in json.loads(request.body)
    if request.method == "GET":
        return request.headers["metadata-flavor"] == "Google"
    fields = dict(parse_qsl(request.body.decode()))
    if fields["grant_type"] == "urn:ietf:params:oauth:grant-type:jwt-bearer":
        public = key().public_key()
        pem = public.public_bytes(form.Encoding.PEM, form.PublicFormat.SubjectPublicKeyInfo)
        return "googleapis.com/auth/" in jwt.decode(fields["assertion"], pem)["scope"]
    if fields["grant_type"] == "refresh_token":
        return fields["refresh_token"] == REFRESH_TOKEN
    return fields["subject_token"] == SUBJECT_TOKEN
