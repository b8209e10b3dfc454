"""`python -m mocks hetzner|gce` prints a provider's settings, and serves until its input ends."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from .gce import Gce
from .hetzner import Hetzner

with TemporaryDirectory() as folder, {"hetzner": Hetzner, "gce": Gce}[sys.argv[1]]() as cloud:
    print(json.dumps(cloud.settings(Path(folder))), flush=True)
    sys.stdin.read()
