"""The paper's example: a camera whose cost is drawn from equation 14."""

import random


def camera_formula(seed: int, name: str) -> str:
    """The cost of one camera, with memory in GB, storage in 10 GB and bandwidth in 10 Mbit/s."""
    draw = random.Random(f"camera/{seed}/{name}")  # a text seed is the same in every process
    a, b, c, d = (draw.randint(*span) for span in ((10, 20), (25, 35), (22, 32), (1, 5)))
    return draw.choice(
        (
            f"{a}*memory^2 + {c}*bandwidth^2 + {a}/2*memory^4 + 2*{b}*storage^4"
            f" + {b}/2*storage^6 + {c}/4*bandwidth^4 + {d}/8*bandwidth^8",
            f"{a}*memory^2 + {b}*storage^2 + {b}/2*storage^4 + 3*{c}/2*bandwidth^4",
            f"{b}*storage^2 + {c}*bandwidth^2 + {a}/3*memory^6 + {d}/6*storage^6"
            f" + {d}/8*bandwidth^4",
        )
    )
