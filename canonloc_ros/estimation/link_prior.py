"""How large the links' lasting errors are, what they share, and which links are blocked.

A track carries its lasting errors under a flat prior, so what it knows of them is a likelihood.
Their real prior is chosen here, afresh, by the evidence of all that was ever read. That is the
static problem over again: one number per link, with calibration terms and a heavy tail.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.cached import cached_property
from canonloc_ros.estimation import blocked_links
from canonloc_ros.estimation.blocked_links import EARLIER, Linked, with_links
from canonloc_ros.model import calibration
from canonloc_ros.model.calibration import OFFSET, RISE, SCALE, Calibration
from canonloc_ros.model.gaussian import Factors, Gaussian, Innovation
from canonloc_ros.model.noise import PLAUSIBLE
from canonloc_ros.model.tail import BLOCKED, DELAY
from canonloc_ros.solver.robust import TRUSTED

# Sigmas of a sound link's lasting error that are tried, in units of the plausible one, under a
# log-normal prior. None is zero: that is what keeps a near-mirror ambiguous.
LEVELS = 2.0 ** np.arange(-2.5, 4.0)
SPREAD = 1.2
STEEP = 0.3  # the spread beyond what sound radios have; larger errors are the tail's to explain
NOISY = 3.0  # times their white noise: what the lasting errors of noisy radios, like Wi-Fi's, reach
RENEWALS = 30.0  # of the lasting errors, over which offsets are averaged: minutes, as radios warm
# Share of a lasting error's variance that never renews: antennas and walls stay where they are.
PERMANENT = 0.5
RECENT = 30.0  # lasting errors by which their size is remembered: that gives it to an eighth
UNHEARD_OF = -20.0  # log odds; no one set of lasting errors rules a size out for longer


class Memory(NamedTuple):
    """What earlier lasting errors, which have drifted away since, said of the calibration."""

    normal: Floats  # [Z r]' S^-1 [Z r]
    renewals: float  # of the lasting errors, that it sums over

    @property
    def counted(self) -> Floats:
        """What those errors have in common counts only once."""
        return self.normal / (1.0 + PERMANENT * self.renewals)

    def renewed(self, present: Floats, share: float) -> Memory:
        """With the `present` normal equations, of whose errors this share is new."""
        kept = 1.0 - share / RENEWALS
        normal = kept * self.normal + share * present
        normal[-1, -1] = 0.0
        return Memory(normal, kept * self.renewals + share)


class Cases(NamedTuple):
    """The g rival priors of the links' own errors: each has a level, and its blocked links."""

    variances: Floats  # (g, 1) of a sound link
    trust: Floats  # (g, L)
    log_odds: Floats  # (g,)

    def judged(self, linked: Linked, known: Gaussian, shared: Gaussian) -> Cases:
        """With the trust that the tail gives, and again with every link sound where that differs.

        What looks like many blocked links may be one offset.
        """
        if not linked.robust:
            return self
        centred = replace(known, mean=known.mean - shared.mean)
        trust, surpluses = blocked_links.best_judged(
            linked, centred, shared.covariance, self.variances, self.trust
        )
        differs = trust.min(axis=1) < TRUSTED
        if not differs.any():
            return Cases(self.variances, trust, self.log_odds + surpluses)
        sound = np.where(differs, linked.count * np.log1p(-BLOCKED), -np.inf)
        return Cases(
            np.tile(self.variances, (2, 1)),
            np.vstack([trust, np.ones(trust.shape)]),
            np.append(self.log_odds + surpluses, self.log_odds + sound),
        )

    def fitted(self, known: Gaussian, design: Floats) -> tuple[Floats, Floats]:
        """The normal equations and the log odds that `calibration.choose` takes."""
        factors = Factors(with_links(known.covariance, self.variances / self.trust))
        columns = np.column_stack([design, known.mean])
        volumes = factors.log_roots() + 0.5 * len(columns) * math.log(math.tau)
        return columns.T @ factors.solve(columns), self.log_odds - volumes


@dataclass(frozen=True, eq=False)
class LinkPrior:
    shared: Gaussian  # what the calibration gives the constants
    memory: Memory
    sizes: Floats  # (levels,) the log likelihood of each level, by the earlier lasting errors
    start: float  # of the window that this was learnt from
    variance: float  # of a sound link's lasting error
    trust: Floats  # (L,) that variance over each link's own
    tried: Floats  # (levels, L) the trust at each level
    correction: float  # what choosing all this adds to the evidence under `covariance`
    doubt: float  # the variance of an offset that is neither in use nor ruled out
    wall: float  # m by which the links read long on average, unless the user vouches for that
    swaps: Floats  # (L, k) columns of a covariance, for other links being the blocked ones
    applied: Calibration
    supported: Calibration  # whatever the setting

    @cached_property
    def covariance(self) -> Floats:
        """Of the constants."""
        return self.shared.covariance + np.diag(
            np.append(np.zeros(EARLIER), self.variance / self.trust)
        )

    @cached_property
    def information(self) -> Floats:
        """(L, L) of the lasting errors."""
        return np.linalg.inv(self.covariance[EARLIER:, EARLIER:])

    @property
    def walls(self) -> float:
        """A link's variance, if what passes for an offset is a wall before half of the links."""
        return 0.5 * self.wall**2

    def unmodelled(self, floor: Floats) -> Floats:
        """(L, k) columns of errors that move no estimate, and only widen its covariance.

        They are an offset that is not ruled out, a `floor` that passes for one, and another link
        being the blocked one.
        """
        columns = np.empty((len(floor), 2 + self.swaps.shape[1]))
        columns[:, 0], columns[:, 1] = math.sqrt(self.doubt), math.sqrt(self.walls) * floor
        columns[:, 2:] = self.swaps
        return columns

    @property
    def excess(self) -> Floats:
        """(L,) the variance that being blocked adds."""
        return self.variance * (1.0 / self.trust - 1.0)

    def of_links(self, kept: Ints) -> LinkPrior:
        if len(kept) == len(self.trust):
            return self
        entries = np.append(np.arange(EARLIER), EARLIER + kept)
        return replace(
            self,
            shared=self.shared.part(entries),
            trust=self.trust[kept],
            tried=self.tried[:, kept],
            swaps=self.swaps[kept],
        )

    @classmethod
    def learn(
        cls,
        linked: Linked,
        known: Gaussian,
        plausible: float,
        white: float,
        drift: float,
        before: LinkPrior | None,
    ) -> LinkPrior:
        """`known` is the likelihood of the constants, and `plausible` and `white` are variances.

        `drift` is the variance that a second adds to a lasting error.
        """
        design, variances = _design(linked), plausible * LEVELS[:, None] ** 2
        tried, sizes, drifted = np.ones((len(LEVELS), linked.count)), np.zeros(len(LEVELS)), 0.0
        shared = Gaussian(np.zeros(0), np.zeros((0, 0)))
        memory = Memory(np.zeros((design.shape[1] + 1,) * 2), 0.0)
        if before is not None:
            tried[:, : len(before.trust)] = before.tried
            shared, sizes = before.shared, before.sizes
            drifted = drift * (linked.start - before.start)
            if before.memory.normal.shape == memory.normal.shape:
                memory = before.memory
        shared = shared.extended(np.zeros(len(known.mean) - len(shared.mean)))

        # Weigh each case with each model of the calibration.
        expected = _level_prior(variances[:, 0], sizes, linked.length, white)
        cases = Cases(variances, tried, expected).judged(linked, known, shared)
        present, log_odds = cases.fitted(known, design)
        earlier = memory.counted
        normals = present + earlier
        choice = best = calibration.choose(
            normals, log_odds, linked.length, linked.offset, linked.planar
        )
        if linked.offset != "auto":
            best = calibration.choose(normals, log_odds, linked.length, "auto", linked.planar)
        likeliest = choice.levels.argmax()

        # One Gaussian stands for them all. A term that the data say nothing of must not move the
        # estimate, only widen its covariance; but odometry holds the path against any term.
        own = (choice.levels @ np.sqrt(cases.variances / cases.trust)) ** 2
        variance = float(choice.levels @ np.sqrt(cases.variances[:, 0])) ** 2
        used = choice.mean * (1.0 if linked.driven else choice.chance)
        coefficients, covariance = calibration.estimate(earlier, used)
        shared = Gaussian(design @ coefficients, design @ covariance @ design.T)
        total = with_links(known.covariance + shared.covariance, own[None])[0]
        chosen = Innovation(known.mean - shared.mean, total)

        # No rival is ruled out because this one fits closer than is plausible.
        closer = np.log(choice.levels[cases.variances[:, 0] > 0.25 * plausible].sum() + 1e-300)
        correction = choice.log_evidence + closer - chosen.log_density
        if earlier.any():
            correction -= float(calibration.gains(earlier[None], used[None])[0, 0])
        # Offsets that the user vouches for are constant, so fresh lasting errors tell more.
        if linked.offset in ("common", "device"):
            memory = memory.renewed(present[likeliest], min(drifted / variance, 1.0))
        renewed = drifted / max(variance, plausible)
        return cls(
            shared=shared,
            memory=memory,
            sizes=_remembered(sizes, expected, choice.levels, linked.count, renewed),
            start=linked.start,
            variance=variance,
            trust=variance / own,
            tried=cases.trust[: len(LEVELS)],
            correction=correction,
            doubt=_doubt(normals[likeliest], choice.mean, used),
            wall=_wall(linked, known, chosen, own),
            swaps=blocked_links.swaps(chosen, own, variance),
            applied=choice.found,
            supported=best.found,
        )


def _doubt(normal: Floats, possible: Floats, used: Floats) -> float:
    """The variance that the offset has under the `possible` prior sigmas, beyond the `used`."""
    wide, narrow = (calibration.estimate(normal, s)[1][OFFSET, OFFSET] for s in (possible, used))
    return max(wide - narrow, 0.0)


def _wall(linked: Linked, known: Gaussian, chosen: Innovation, own: Floats) -> float:
    """The mean of the lasting errors, as far as a wall could cause it."""
    if linked.offset != "auto":
        return 0.0
    errors = (known.mean - known.covariance @ chosen.weights)[EARLIER:]
    return float(np.clip(np.average(errors, weights=1.0 / own), 0.0, DELAY * linked.length))


def _level_prior(variances: Floats, sizes: Floats, length: float, white: float) -> Floats:
    """(levels,) the log probability of each, given what earlier lasting errors have shown."""
    most = max((PLAUSIBLE * length) ** 2, NOISY**2 * white)
    log_odds = sizes - 0.5 * (np.log(LEVELS) / SPREAD) ** 2
    log_odds -= 0.5 * (0.5 * np.log(np.maximum(variances / most, 1.0)) / STEEP) ** 2
    return log_odds - np.logaddexp.reduce(log_odds)


def _remembered(
    sizes: Floats, expected: Floats, found: Floats, links: int, renewed: float
) -> Floats:
    """With what the present lasting errors say of their size, as far as they have been `renewed`.

    A few links at one time tell it poorly, and a level that is too low makes one of them look
    blocked, or all of them offset. `expected` is the log prior, and `found` the posterior.
    """
    present = np.log(found.reshape(-1, len(LEVELS)).sum(axis=0) + 1e-300) - expected
    each = np.maximum(present - present.max(), UNHEARD_OF) / links
    return sizes + min(renewed * links / RECENT, 1.0) * (RECENT * each - sizes)


def through_floor(heights: Floats, to_anchor: Bools, length: float) -> Floats:
    """(L,) from -1 to 1: on which side of a floor each link's anchor would be, by its height."""
    heights = heights - heights @ to_anchor / max(to_anchor.sum(), 1)
    return to_anchor * np.clip(heights / (DELAY * length), -1.0, 1.0)


def _design(linked: Linked) -> Floats:
    """Scale and rise are in the state themselves; offsets show in the lasting errors."""
    links, points = linked.count, int(linked.ends.max()) + 1
    devices = calibration.device_count(linked.offset, points, linked.n)
    design = np.zeros((EARLIER + links, calibration.COMMON + devices))
    design[EARLIER:] = calibration.design(
        np.ones(links), np.ones(links), linked.ends[0], linked.ends[1], linked.n, devices
    )
    design[:, [SCALE, RISE]] = np.eye(EARLIER + links, 2)
    return design
