"""Gauss-Newton on the whole cost, with every noise level and each reading's trust learnt along.

A round solves the linearised problem once. Its leverages give each reading's leave-one-out error
for the tail, and each term's degrees of freedom for the evidence update of its level. What the
data say of the links' lasting errors goes to `LinkPrior`, as in the tracker.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.batch import terms
from canonloc_ros.estimation.batch.banded import Bordered, as_sparse
from canonloc_ros.estimation.batch.level import Level
from canonloc_ros.estimation.batch.records import Path
from canonloc_ros.estimation.batch.site import Site
from canonloc_ros.estimation.batch.terms import Linear, Pin, Ranges, Rows, Steps
from canonloc_ros.estimation.batch.unknowns import YAW, Unknowns
from canonloc_ros.estimation.blocked_links import Linked
from canonloc_ros.estimation.link_prior import LinkPrior
from canonloc_ros.estimation.update import Weights, update
from canonloc_ros.model import noise
from canonloc_ros.model.gaussian import Gaussian
from canonloc_ros.model.noise import LASTING_SHARE, WANDER_SHARE
from canonloc_ros.model.tail import BLOCKED, DELAY, LEAST_TRUST, Held, Tail, surplus
from canonloc_ros.solver.geometry.result import APART
from canonloc_ros.solver.median import MAD
from canonloc_ros.solver.robust import TRUSTED

SETTLED = 0.1  # in sigmas, and in the logarithm of a level: a change that is too small to matter
VAGUE = 100.0  # typical ranges, or radians: the sigma of what nothing determines
RESTLESS = 10.0  # the most that a sound link's wander rises for a while, as a variance
CLEAR = 0.25  # share of the links that are clear at the least: what those read long is an offset
SUDDEN = 3.0  # a blocked link's variance over its squared error, so that it may end within a knot
FORCED = 0.25  # error of the volume forces, as a share: they rest on how a node is taken to move
CLOSEST = 0.01  # of the prior variance: a first guess that fits closer has fitted the noise
SCALE = 0.05  # prior sigma of the range scale, as in the calibration's models
HALVINGS = 8  # of a step that raises the cost


class Adjustment:
    """The nodes of `paths`, from there on. Rounds replace its arrays and never write into them."""

    def __init__(self, site: Site, paths: Mapping[int, Path], pins: Mapping[int, Pin]) -> None:
        site = self.site = site.among(list(paths))
        nodes = [site.nodes[k] for k in paths]
        driven = any(node.reckoning is not None for node in nodes)
        given = sum(len(node.given.times) for node in nodes if node.given is not None)
        unknowns = self.unknowns = Unknowns(site, paths, scaled=driven or given > 1)
        self.state, self.ranges = unknowns.state, Ranges(unknowns)
        self._both_priors = [terms.priors(unknowns, pins, wheel) for wheel in terms.WHEELS]
        steps = [Steps(unknowns, axis) for axis in (0, 2, YAW)]
        moving: list[tuple[Ints, Linear | Steps]] = [*terms.motions(unknowns)]
        moving += [(term.knots, term) for term in steps]
        self.levels = [Level.of(term, unknowns.owners[at]) for at, term in moving if len(at)]
        self._coasts = sum(len(at) > 0 for at, _ in moving[:2])  # the first levels, in metres
        for pace, most in enumerate((RESTLESS, 1.0)):
            wander = terms.wander(unknowns, pace, WANDER_SHARE * site.noise)
            self.levels.append(Level.of(wander, np.zeros(len(wander.entries), int), (1.0, most)))
        self.white, self.freedom, self.trust = 1.0, 0.0, np.ones(len(site.times))
        self.links: LinkPrior | None = None
        self._stretched = False  # the ranges have a scale
        self.learning, self.evidence = True, -math.inf
        self.robust = site.settings.loss == "robust"
        self._tail = Tail.of(site.length) if self.robust else None

        ends, anchors = site.links[0], [site.nodes[k].given is not None for k in site.owners]
        self.points, numbered = np.unique(ends, return_inverse=True)
        self.movers, self.pinned = int((self.points < anchors.count(False)).sum()), set(pins)
        self.linked = Linked(
            numbered.reshape(2, -1),
            self.movers,
            site.length,
            self.robust,
            site.settings.offset,
            site.planar,
            driven
            and all(node.reckoning is not None for node in nodes if not (node.still or node.exact)),
        )
        self._flat = np.append([0.5, site.length**2], np.full(ends.shape[1], site.length)) ** 2
        self._force = np.zeros(len(unknowns.free))

    @property
    def ends(self) -> tuple[Ints, Ints, int]:
        """A gross error spoils its neighbours for a few knots, so each such while is a point."""
        site = self.site
        whiles = np.unique(site.times // self.unknowns.wander_step, return_inverse=True)[1]
        count = len(site.nodes) * int(whiles[-1] + 1)
        moves = site.moves[site.carriers]
        moves[0] |= ~moves[1]
        first, second = np.where(moves, site.carriers + len(site.nodes) * whiles, count)
        return first, second, count

    @property
    def soundest(self) -> float:
        """The variance of the largest errors that last on a clear link."""
        return (noise.PLAUSIBLE * self.site.length) ** 2 + self.white * self.site.noise

    @property
    def clear(self) -> Bools:
        """(m,) the readings that are neither rejected nor taken while their link was blocked."""
        excess = WANDER_SHARE * self.site.noise * self.levels[-2].excess
        blocked = excess[self.unknowns.wander_before + 1] > SUDDEN * APART * self.soundest
        return (self.trust >= TRUSTED) & ~blocked

    def errors(self) -> Floats:
        """(m,) each reading less all that the state makes of it."""
        return -self.ranges.at(self.state).residuals[:, 0]

    def residuals(self) -> Floats:
        """(m,) distance minus calibrated range."""
        assert self.links is not None
        first, second = self.linked.ends[:, self.site.links[1]]
        ranges = self.links.applied.corrected(self.site.ranges, first, second, self.movers)
        return self.ranges.geometry(self.state)[0] - ranges

    def moved(self, paths: Mapping[int, Path]) -> Adjustment:
        """A rival with these nodes elsewhere. It keeps the levels, so the evidences compare."""
        rival = copy.copy(self)
        rival.state, rival.learning = self.state.copy(), False
        self.unknowns.place(rival.state, paths)
        return rival

    def approach(self, rounds: int, held_out: Bools | bool = False) -> None:
        """From a rough start. The noise is what the misfits show, and the tail judges those."""
        self._force = 0.0 * self._force
        for _ in range(rounds):
            errors = self.errors()
            variances = self.site.variances
            white = max((MAD * np.median(np.abs(errors) / np.sqrt(variances))) ** 2, noise.FLOOR)
            if self.learning:
                self.white = max(white, 1.0 if self.site.stated else CLOSEST)
                self.expect(self.white * self.site.noise)
            if self._tail is not None:
                spreads = max(max(white, self.learning) - self.white, 0.0) * variances
                held = Held(errors, spreads, self.white * variances, freedom=noise.PRIOR_FREEDOM)
                self.trust = np.where(held_out, LEAST_TRUST, self._tail.judge(held)[0])
            if self.step(self.trust) < SETTLED:
                break
        if self.learning:  # from above: a noise that starts too low rejects what would raise it
            self.white = max(self.white, 1.0)

    def expect(self, lasting: float) -> None:
        """The variance of a lasting error, until the evidence has chosen the constants' prior.

        Till then, only odometry may show a scale.
        """
        prior = np.full(len(self._flat), lasting)
        prior[:2] = (SCALE * self.unknowns.driven.any()) ** 2, 0.0
        self._expected = Gaussian(0.0 * prior, np.diag(prior))

    def step(self, trust: Floats) -> float:
        """One round at this trust, in which nothing is learnt. Returns its size."""
        self.trust = trust
        self._solve(review=False)
        return self._descend()

    def settle(self, rounds: int) -> bool:
        """Returns whether more rounds would change nothing."""
        self._settled = False
        self.weights = update(self, rounds)
        return self._settled

    def solve(self) -> Weights:
        rows, weights = self._solve(review=True)
        numbers, step, sums = self.unknowns.numbers, self._in_state(self._step), []
        for part, weight in zip(rows[:-1], weights, strict=False):
            n, r, k = part.slopes.shape
            after = part.residuals + np.einsum("nrk,nrk->nr", part.slopes, step[part.entries])
            spreads, gains = self.factor.leverages(
                numbers[part.entries].reshape(-1, k), part.slopes.reshape(-1, k)
            )
            spare = np.clip(1.0 - weight[:, None] * spreads.reshape(n, r), 1e-9, 1.0)
            sums.append(((after**2).sum(axis=1), spare.sum(axis=1)))
            if part is rows[0]:
                errors, pulls = -after[:, 0] / spare[:, 0], gains * weight[:, None]
                others = np.maximum(spreads, 0.0) / spare[:, 0]
        self._sums, self._pulls = sums, pulls
        self.freedom = float(self.trust @ sums[0][1])
        variances, freedom = self.white * self.site.variances, self.freedom + noise.PRIOR_FREEDOM
        judged = Weights(Held(errors, others, variances, freedom=freedom), self._tail, self.trust)
        assert self.links is not None
        self.evidence = self._fit + self.links.correction + 0.5 * float(np.log(weights[0]).sum())
        if self._tail is not None:
            self.evidence += float(surplus(judged.held, self.trust, judged.likelihoods).sum())
            self._tail = Tail.of(self.site.length, self._tail.counts(judged.held))
        self._used = self.trust
        return judged

    def move(self) -> bool:
        change = self._descend()
        (squares, _), *sums = self._sums
        if coasting := list(zip(self.levels[: self._coasts], sums, strict=False)):
            # Scaled to the accelerations that there are, lest a level that is off push by itself.
            jitter = sum((s / level.variances).sum() for level, (s, _) in coasting)
            jitter /= sum(f.sum() for _, (_, f) in coasting) + noise.FAINT
            forces = jitter * self.ranges.volume_forces(self.state, self._pulls)
            reduced = self.factor.reduced(forces[self.unknowns.free])
            self._force = np.append(np.zeros(self.unknowns.banded), reduced)
        if self.learning:
            self.chi_square = float(self._used @ (squares / self.site.variances))
            white = float(noise.level(self.chi_square, self.freedom, self.site.stated))
            levels = [level.learnt(*own) for level, own in zip(self.levels, sums, strict=True)]
            levels[-2] = replace(levels[-2], excess=self._blockage())
            # A level matters by its degrees of freedom: one that fades away changes nothing.
            for old, new, (_, spare) in zip(self.levels, levels, sums, strict=True):
                shift = float(spare @ np.abs(np.log(new.variances / old.variances)))
                change = max(change, shift / max(spare.sum(), 0.05 * self.freedom, 1.0))
            change = max(change, abs(math.log(white / self.white)))
            self.white, self.levels = white, levels
            self._stretched = bool(self.links and self.links.applied.scale)
        self._settled = change < SETTLED
        return self._settled

    def _blockage(self) -> Floats:
        """What the fast wander's variance gains where a link reads longer than sound radios do."""
        if self._tail is None:
            return self.levels[-2].excess
        site, unknowns = self.site, self.unknowns
        links = unknowns.wander_links.astype(int)
        errors = self.state[unknowns.constants[2:]][links] + self.state[unknowns.wanders].sum(
            axis=0
        )
        # Where the user says that the devices differ, each link has an offset of its own.
        alike = links if site.settings.offset == "device" else 0 * links
        offsets = [np.quantile(errors[alike == k], CLEAR) for k in range(alike.max() + 1)]
        offset = np.maximum(offsets, 0.0)[alike]
        errors = np.maximum(np.maximum(errors, np.roll(errors, 1)) - offset, 0.0)
        sound = np.full(len(errors), self.soundest)
        core, tail = Tail(DELAY * site.length, BLOCKED).densities(Held(errors, 0.0 * sound, sound))
        return SUDDEN * tail / (core + tail) * errors**2 / (WANDER_SHARE * site.noise)

    def release(self) -> None:
        """Give up the matrices, which are most of the memory."""
        self.__dict__.pop("factor", None)
        self.__dict__.pop("design", None)

    def response(self, pulls: Floats) -> Floats:
        """H^-1 times these columns, which run over the entries of the state."""
        moves = np.zeros(pulls.shape)
        moves[self.unknowns.free] = self.factor.solve(pulls[self.unknowns.free])
        return moves

    def multipliers(self, draws: int) -> Floats:
        """(m, 1 + draws) weight times misfit: of the readings, and of random errors."""
        random, m, unknowns = np.random.default_rng(0), len(self.trust), self.unknowns
        errors = random.standard_normal((self.design.shape[0], draws))
        values, vectors = np.linalg.eigh(self.information)
        pulls = np.zeros((len(self.state), draws))
        pulls[unknowns.constants] = (
            vectors * np.sqrt(values.clip(0.0)) @ random.standard_normal((len(values), draws))
        )
        steps = self.factor.solve(self.design.T @ errors + pulls[unknowns.free])
        errors = np.column_stack([self._errors, errors[:m]])
        misfits = errors - self.design[:m] @ np.column_stack([self._step, steps])
        return self.roots[:, None] * misfits

    def damped(self, normal: sparse.spmatrix, numbers: Ints | slice) -> sparse.spmatrix:
        """The normal matrix of these unknowns, with one vague prior for each node."""
        unknowns, entries = self.unknowns, self.unknowns.free[numbers]
        knots = entries < unknowns.first_wander
        metres = np.where(entries % 4 == YAW, 1.0, self.site.length)
        shares = np.bincount(unknowns.owners)[unknowns.owners[np.where(knots, entries // 8, 0)]]
        # The second part keeps the factor's digits where precise steps hang on nothing.
        damping = knots / (shares * (VAGUE * metres) ** 2) + 1e-14 * normal.diagonal()
        return normal + sparse.diags(damping)

    def _rows(self, state: Floats) -> list[Rows]:
        """The ranges, the terms that have a level, and the priors."""
        learnt = (level.term.at(state) for level in self.levels)
        return [self.ranges.at(state), *learnt, self._both_priors[self._stretched].at(state)]

    def _solve(self, review: bool) -> tuple[list[Rows], list[Floats]]:
        unknowns, rows, size = self.unknowns, self._rows(self.state), len(self.unknowns.free)
        weights = [self.trust / (self.white * self.site.variances)]
        weights += [1.0 / level.variances for level in self.levels]
        weights.append(np.ones(len(rows[-1].residuals)))
        self.release()
        normal, pull = self._normal_equations(rows, weights)
        factor = self.factor = Bordered(normal, unknowns.banded)
        pull += self._force
        live = unknowns.numbers[unknowns.constants] < size
        at = unknowns.numbers[unknowns.constants[live]] - unknowns.banded
        constants = self.state[unknowns.constants]
        if review:
            self._review(constants, live, at, factor.reduced(pull))
        # A term that is off has no variance; the flat prior's share keeps the inverse finite.
        covariance = (self._expected.covariance + np.diag(1e-12 * self._flat))[np.ix_(live, live)]
        self.information, prior = np.zeros((len(live),) * 2), np.zeros(factor.schur.shape)
        self.information[np.ix_(live, live)] = prior[np.ix_(at, at)] = np.linalg.inv(covariance)
        factor.close(prior)
        pull[unknowns.banded + at] -= (self.information @ (constants - self._expected.mean))[live]
        self._step, self._weights = factor.solve(pull), weights
        self._cost = self._cost_at(self.state, rows)
        self._gain = float(self._step @ pull)
        volume = factor.log_determinant + np.linalg.slogdet(covariance)[1]
        self._fit = -self._cost + 0.5 * float(self._step @ (pull - 2.0 * self._force) - volume)
        return rows, weights

    def _normal_equations(
        self, rows: list[Rows], weights: list[Floats]
    ) -> tuple[sparse.spmatrix, Floats]:
        unknowns, size = self.unknowns, len(self.unknowns.free)
        blocks, residuals = [], []
        for part, weight in zip(rows, weights, strict=True):
            roots, k = np.sqrt(weight)[:, None], part.slopes.shape[2]
            slopes = (part.slopes * roots[..., None]).reshape(-1, k)
            blocks.append(
                as_sparse(unknowns.numbers[part.entries].reshape(-1, k), slopes, size + 1)
            )
            residuals.append((part.residuals * roots).ravel())
        design = self.design = sparse.vstack(blocks, "csr")[:, :size]
        self.roots, self._errors = np.sqrt(weights[0]), -residuals[0]
        normal = self.damped(design.T.tocsr() @ design, slice(None))
        return normal, -(design.T @ np.concatenate(residuals))

    def _review(self, constants: Floats, live: Ints, at: Ints, pull: Floats) -> None:
        """Choose the constants' prior by what the readings say of them under a flat one."""
        information = self.factor.schur.copy()
        information[at, at] += 1.0 / self._flat[live]
        pull[at] -= (constants / self._flat)[live]
        inverse = np.linalg.inv(information)[at]
        mean, covariance = constants.copy(), np.diag(self._flat)
        mean[live] += inverse @ pull
        covariance[np.ix_(live, live)] = 0.5 * (inverse[:, at] + inverse[:, at].T)
        forced = FORCED * inverse @ self._force[self.unknowns.banded :]
        covariance[np.ix_(live, live)] += np.outer(forced, forced)
        site = self.site
        plausible = (LASTING_SHARE if site.stated else 1.0) * site.noise * self.white ** (1 / 3)
        known, white = Gaussian(mean, covariance), self.white * site.noise
        self.links = LinkPrior.learn(self.linked, known, plausible, white, 0.0, self.links)
        self._expected = Gaussian(self.links.shared.mean, self.links.covariance)

    def _cost_at(self, state: Floats, rows: list[Rows]) -> float:
        constants = state[self.unknowns.constants] - self._expected.mean
        squares = (
            w @ (r.residuals**2).sum(axis=1) for r, w in zip(rows, self._weights, strict=True)
        )
        return 0.5 * float(sum(squares) + constants @ self.information @ constants)

    def _descend(self) -> float:
        """Take as much of the step as lowers the cost. Returns its size, in sigmas of a reading."""
        step, work = self._in_state(self._step), float(self._force @ self._step)
        for share in 0.5 ** np.arange(HALVINGS):
            state = self.state + share * step
            if self._cost_at(state, self._rows(state)) - share * work <= self._cost:
                self.state = state
                return share * math.sqrt(max(self._gain, 0.0) / min(len(self.trust), 1000))
        return 0.0

    def _in_state(self, values: Floats) -> Floats:
        return np.append(values, 0.0)[self.unknowns.numbers]
