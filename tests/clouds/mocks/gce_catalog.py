"""The machine types, images, templates and made-up prices of the mock of Compute Engine."""

MACHINES = {
    "e2-standard-2": {"guestCpus": 2, "memoryMb": 8192},
    "e2-standard-4": {"guestCpus": 4, "memoryMb": 16384},
    "e2-micro": {"guestCpus": 2, "memoryMb": 1024, "isSharedCpu": True},
    "m3-ultramem-128": {"guestCpus": 128, "memoryMb": 3997696},
    "n1-standard-4": {"guestCpus": 4, "memoryMb": 15360},
    "t2a-standard-2": {"guestCpus": 2, "memoryMb": 8192, "architecture": "ARM64"},
    "g2-standard-4": {
        "guestCpus": 4,
        "memoryMb": 16384,
        "accelerators": [{"guestAcceleratorType": "nvidia-l4", "guestAcceleratorCount": 1}],
    },
}
IMAGES = {"ubuntu-2404-lts-amd64": "X86_64", "ubuntu-2404-lts-arm64": "ARM64"}
IMAGES |= {"debian-13": "X86_64", "large": "X86_64"}
TEMPLATES = {
    name: {
        "disks": [{"boot": True, "autoDelete": goes, "initializeParams": {"sourceImage": "any"}}],
        "networkInterfaces": [{}],
        "metadata": {
            "items": [{"key": "team", "value": "a"}, {"key": "user-data", "value": "#!/bin/theirs"}]
        },
    }
    for name, goes in [("workers", True), ("keeps-its-disk", False)]
}
ENCODED = {
    "user-data": "IyEvYmluL3RoZWlycw==",
    "user-data-encoding": "base64",
    "enable-oslogin": "TRUE",
}
TEMPLATES["encoded"] = TEMPLATES["workers"] | {
    "metadata": {"items": [{"key": key, "value": value} for key, value in ENCODED.items()]}
}
# Billionths of a dollar an hour, on demand.
RATES = {
    "E2 Instance Core": 20_000_000,
    "E2 Instance Ram": 3_000_000,
    "E2 Custom Instance Core": 25_000_000,
    "G2 Instance Core": 25_000_000,
    "G2 Instance Ram": 3_000_000,
    "Nvidia L4 GPU": 500_000_000,
}


def skus(spot_share):
    for sold, nanos in RATES.items():
        spot = f"{sold} attached to Spot Preemptible VMs"
        yield sku(sold, "OnDemand", nanos)
        yield sku(
            spot if "GPU" in sold else f"Spot Preemptible {sold}",
            "Preemptible",
            int(nanos * spot_share),
        )


def sku(sold, usage, nanos):
    rate = {"unitPrice": {"currencyCode": "USD", "units": "0", "nanos": nanos}}
    return {
        "description": f"{sold} running in Americas",
        "category": {"usageType": usage},
        "serviceRegions": ["us-central1", "us-east1"],
        "pricingInfo": [{"pricingExpression": {"tieredRates": [rate]}}],
    }
