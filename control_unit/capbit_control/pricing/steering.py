"""What the control unit tells agents besides the bits: the terms, and where the prices stand."""

from collections.abc import Sequence

from capbit_common.messages import ResourceTerms, Terms
from capbit_control.books.ledger import Ledger
from capbit_control.pricing.bits import GENTLE_STEP, Prices, PriceSearch
from capbit_control.pricing.tuning import Tuner
from capbit_control.site import Site

#: Lost messages leave members at an older price, and a search on their demands would swing.
#: So the price stays where it is while more than this share of them are behind.
_MOST_BEHIND = 0.05


class Steering:
    """Follows the bits with a price search or a tuner for each resource, as the policy needs."""

    def __init__(self, site: Site, epoch: int) -> None:
        self._site = site
        self._epoch = epoch
        self._priced = site.policy == "price"
        self._tuners = [Tuner(resource) for resource in site.resources]
        self._ceilings = [resource.capacity for resource in site.resources]
        # Under a meter alone every demand is put to use, so a bold step is a real overload.
        self._prices = Prices(
            PriceSearch(0, 2 * GENTLE_STEP, 4 * GENTLE_STEP) if site.meter_only else PriceSearch()
            for _ in site.resources
        )
        self._tunes = any(resource.normalization is None for resource in site.resources)
        self._started = self._price_is_out = False
        self.terms = self._draw_up(0)

    @property
    def levels(self) -> tuple[int, ...] | None:
        return self._prices.levels if self._priced else None

    @property
    def settled(self) -> bool:
        return self._priced and self._prices.settled

    def resume_at(self, levels: Sequence[int]) -> None:
        """Takes up the prices of the epoch before, as an agent remembers them."""
        if not self._started and len(levels) == len(self._site.resources):
            self._prices = Prices(PriceSearch(level, GENTLE_STEP // 8) for level in levels)
            self._started = True

    def follow(
        self, bits: Sequence[bool], ledger: Ledger, limits: list[float], *, recovering: bool
    ) -> None:
        if not self._priced:
            if self._tunes:  # where no back-off could clear the bit, it must not wind Γ up
                self._tune(bits, (ledger.immovable() < limits).tolist())
        elif recovering or not self._price_is_out:
            self._price_is_out = not recovering  # demands that answer no price say nothing of it
        elif (ledger.behind & ledger.live).sum() <= _MOST_BEHIND * ledger.live.sum():
            self._search(bits)
            ledger.behind[:] = True

    def follow_meters(self, bits: Sequence[bool]) -> None:
        if self._priced:
            self._search(bits)
        else:
            self._tune(bits, [True] * len(bits))

    def resize(self, capacities: Sequence[float], agents: Sequence[int] | None) -> None:
        changed = False
        for j, (resource, capacity) in enumerate(zip(self._site.resources, capacities)):
            if capacity > self._ceilings[j]:
                self._ceilings[j], changed = capacity, True
            if agents is not None and agents[j] and not self._priced:
                changed |= self._tuners[j].resize(resource.threshold * capacity, agents[j])
        if changed:
            self._revise()

    def _search(self, bits: Sequence[bool]) -> None:
        self._started = True
        self._prices.follow(bits)

    def _tune(self, bits: Sequence[bool], movable: Sequence[bool]) -> None:
        moves = [
            free and tuner.observe(bit) for tuner, bit, free in zip(self._tuners, bits, movable)
        ]
        if any(moves):
            self._revise()

    def _revise(self) -> None:
        self.terms = self._draw_up(self.terms.revision + 1)

    def _draw_up(self, revision: int) -> Terms:
        site = self._site
        resources = tuple(
            ResourceTerms(
                r.name, r.unit, ceiling, t.alpha, t.beta, t.normalization, r.meter is not None
            )
            for r, t, ceiling in zip(site.resources, self._tuners, self._ceilings)
        )
        return Terms(
            self._epoch,
            revision,
            site.policy,
            site.objective,
            site.lease_s,
            resources,
            site.window,
            site.meter_only,
        )


def initial_terms(site: Site, capacities: Sequence[float] = ()) -> Terms:
    """The terms that a new control unit would offer, for checking agents against a site."""
    steering = Steering(site, 0)
    steering.resize(capacities, None)
    return steering.terms
