#!/usr/bin/env bash
# Writes the typed gRPC stubs to fleetfit/, beside this script.
set -euo pipefail
cd "$(dirname "$0")"
python3 -m grpc_tools.protoc -I ../../proto --python_out=. --grpc_python_out=. \
  --mypy_out=quiet:. --mypy_grpc_out=quiet:. fleetfit/v1/fleetfit.proto
