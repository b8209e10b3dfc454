#!/usr/bin/env bash
# Writes the API's descriptors into the package. Run it, with buf on the PATH, after changing the .proto file.
set -euo pipefail
cd "$(dirname "$0")/../.."
buf build --exclude-source-info --as-file-descriptor-set --output clients/python/src/fleetfit/api.binpb
