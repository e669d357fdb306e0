"""AIMD without the coin: every agent takes the expected value of the paper's back-off."""

from capbit_agent.policies.aimd import Aimd


class Daimd(Aimd):
    def _factor(self, chance: float, beta: float) -> float:
        return 1 - chance * (1 - beta)
