"""The site of the paper's section V."""

from typing import Any


def paper_table(cameras: int = 60) -> dict[str, Any]:
    """As a scenario file would say it."""
    normalization = 1 / 90
    return {
        "site": "city",
        "resources": {
            "memory": {
                "capacity": "32 GB",
                "alpha": "25 MB",
                "beta": 0.70,
                "normalization": normalization,
            },
            "storage": {
                "capacity": "200 GB",
                "unit": "10 GB",
                # The paper prints 20 MB, but its own count of capacity events needs 200 MB.
                "alpha": "200 MB",
                "beta": 0.85,
                "normalization": normalization,
            },
            "bandwidth": {
                "capacity": "250 Mbps",
                "unit": "10 Mbps",
                "alpha": "225 kbps",
                "beta": 0.75,
                "normalization": normalization,
            },
        },
        "agents": [{"name": "cam", "count": cameras, "cost": "@camera"}],
    }
