"""The nodes of networks that are too large for a window of many knots.

Their window is one knot: the static update fits every live link, carried to the present by its
ends' velocities. A Kalman filter then smooths each node's fixes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.basin import HIDDEN, Finding, Searcher, better, search, seat_nodes
from canonloc_ros.estimation.crowd_calibration import CrowdCalibration
from canonloc_ros.estimation.crowd_links import CrowdLinks
from canonloc_ros.estimation.fix_filter import FixFilter
from canonloc_ros.estimation.link_fit import LinkFit, Options
from canonloc_ros.estimation.network import INSTANT
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.estimation.update import update
from canonloc_ros.model.calibration import MAX_DEVICES, NO_BASELINES, Calibration
from canonloc_ros.model.motion import Motion, drift, freedoms
from canonloc_ros.model.noise import PLAUSIBLE
from canonloc_ros.model.tail import SIZE, Held
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.linear.blocks import identity
from canonloc_ros.solver.lookup import look_up
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem

ROUNDS = 2  # solves in a step; the prediction has already judged the new ranges once
TROUBLED = 0.3  # share of a node's links that, rejected twice, put its place in doubt
FEIGNED = 0.01  # chance of a false place at which a node is published; few nodes come near it
UNSEEN = 0.3  # of a manoeuvre's squared shift: followed a cycle late, it stays within 5 sigma
CATCH_UP = 1000  # links up to which a late step also solves the rounds that it has missed


class Crowd:
    """`slots` are its placed nodes, sorted."""

    def __init__(self, dim: int, background: Executor | None) -> None:
        self.slots, self._filter = np.zeros(0, np.intp), FixFilter(dim)
        self._searcher, self._time = Searcher(background), -math.inf
        self._fit: LinkFit | None = None
        self._workspace: Workspace | None = None
        self._calibration, self._links = CrowdCalibration(), CrowdLinks()
        self._troubled = np.zeros(0, np.intp)  # slots
        # By slot: when it was last placed, and its sound readings less its gross ones since.
        self._placed, self._votes = np.zeros((2, 0))
        self.proposal: Finding | None = None
        self.is_proved = False  # the last step's fixes were the global optimum of their cost

    def update(self, scene: Scene, members: Bools, belief: Belief) -> None:
        """Track the `members` (n,), and fill in what is believed of them."""
        if len(self.slots):
            self.drop(self.slots[~look_up(scene.slots[: scene.n][members], self.slots)[1]])
        if not np.count_nonzero(members):
            return
        more = max(len(scene.point) - len(self._placed), 0)
        self._placed = np.append(self._placed, np.full(more, -np.inf))
        self._votes = np.append(self._votes, np.zeros(more))
        for earlier in self._missed(scene):
            self._advance(earlier.time)
            self._solve(earlier, Belief.of(earlier, belief.reasons))
        self._advance(scene.time)
        self._find_places(scene, members, belief)
        if len(self.slots):
            self._solve(scene, belief)
        if self._searcher.failure:
            belief.failures.append(self._searcher.failure)

    def drop(self, slots: Ints) -> None:
        if len(slots):
            rows = np.flatnonzero(~np.isin(self.slots, slots))
            self.slots, self._workspace = self.slots[rows], None
            self._filter.keep(rows)

    def place(self, scene: Scene, nodes: Ints, places: Floats) -> None:
        """Start these nodes afresh."""
        if not len(nodes):
            return
        self.drop(scene.slots[nodes])
        length, problem = median(scene.problem.ranges), scene.problem
        motion = Motion.of(length, median(scene.cycles[nodes]), scene.settings.acceleration)
        self._filter.add(places, length, motion, freedoms(problem.pinned[nodes], problem.dim))
        self._placed[scene.slots[nodes]], self._votes[scene.slots[nodes]] = scene.time, np.nan
        self._links.forget(scene.slots[nodes])
        slots = np.append(self.slots, scene.slots[nodes])
        self.slots, self._workspace = np.sort(slots), None
        self._filter.keep(np.argsort(slots))

    def _advance(self, time: float) -> None:
        self._filter.predict(max(time - self._time, 0.0) if len(self.slots) else 0.0)
        self._time = time

    def _missed(self, scene: Scene) -> Iterator[Scene]:
        """The rounds between the last step and this one, as far as the graph keeps them."""
        if not len(self.slots) or len(scene.rows) > CATCH_UP:
            return
        for time in scene.graph.times[scene.rows, :0:-1].max(axis=0, initial=-np.inf).tolist():
            if min(time - self._time, scene.time - time) > 0.75 * INSTANT:
                graph = scene.graph.until(time)
                live = scene.live[graph.counts[scene.live, 0] > 0]
                yield replace(scene, time=time, graph=graph, live=live)

    def _carried(self, scene: Scene) -> Problem:
        """The scene's links as they would read now. A sigma grows with the doubt on that."""
        problem, nodes, ages = (
            scene.problem,
            scene.point[self.slots],
            scene.time - scene.links.times,
        )
        if not len(nodes) or not ages.any():
            return problem
        n, d, tracked = problem.n, problem.dim, self._filter
        state = np.zeros(
            (2 * d + 2, len(scene.slots))
        )  # position, velocity, its variance, its growth
        state[:d, :n], state[:d, n:], state[d:-2, n:] = (
            np.nan,
            problem.anchors.T,
            scene.anchor_velocities[:, :d].T,
        )
        state[:d, nodes], state[d:-2, nodes] = tracked.positions.T, tracked.velocities.T
        state[-2:, nodes] = tracked.speed_variances.max(axis=1), tracked.densities.max(axis=1)
        one, other = state.take(problem.i, axis=1), state.take(problem.j, axis=1)
        u, v = one[:d] - other[:d], one[d:-2] - other[d:-2]
        change = (
            ages * (u * v).sum(axis=0) / np.maximum(np.sqrt((u * u).sum(axis=0)), problem.ranges)
        )
        ranges = np.maximum(problem.ranges + np.nan_to_num(change), 0.5 * problem.ranges)
        usual = self._fit.level if self._fit else 1.0
        doubt = drift(one[-2] + other[-2], one[-1] + other[-1], ages) / usual
        return replace(problem, ranges=ranges, sigmas=np.sqrt(problem.sigmas**2 + doubt))

    def _options(self, scene: Scene) -> Options:
        settings = scene.settings
        many = settings.offset == "device" and len(scene.slots) > MAX_DEVICES
        return Options(
            robust=settings.loss == "robust",
            estimate_noise=not scene.links.stated,
            offset="common" if many else settings.offset,
            side=scene.layout.side,
            baselines=scene.baselines if len(scene.live) > len(scene.rows) else NO_BASELINES,
            planar=scene.layout.planar,
        )

    def _find_places(self, scene: Scene, members: Bools, belief: Belief) -> None:
        """Seat the newcomers and the strays, and leave what that cannot mend to a search."""
        y = np.full((scene.n, scene.problem.dim), np.nan)
        y[scene.point[self.slots]] = self._filter.positions
        waiting, strays = (
            members & np.isnan(y[:, 0]),
            members & np.isin(scene.slots[: scene.n], self._troubled),
        )
        before = y.copy()
        if (waiting | strays).any():
            y = self._seat(scene, y, waiting, strays, scene.settings.loss == "robust")
        troubled = scene.slots[: scene.n][
            members & (np.isnan(y[:, 0]) | (strays & (y == before).all(axis=1)))
        ]
        if self._searcher.due(scene.time, troubled, scene.problem) and (
            len(troubled) or not self._is_settled()
        ):
            problem = self._carried(scene).with_links(~scene.overdue)
            problem = problem.with_sensors(members)[0].weighted()
            names = tuple(scene.ids[k] for k in np.flatnonzero(members)) + scene.anchor_ids
            job = partial(search, problem, names, y[members], self._options(scene))
            self._searcher.start(scene.time, troubled, scene.problem, job)
        finding, self.proposal = self._searcher.collect() or self.proposal, None
        if finding is not None:
            self._adopt(scene, finding, y, members)
        moved = np.flatnonzero(np.isfinite(y[:, 0]) & ~(y == before).all(axis=1))
        self.place(scene, moved, y[moved])

    def _is_settled(self) -> bool:
        """No search can better a proved optimum in which all links fit as sound radios do."""
        fit = self._fit
        if fit is None or not self.is_proved or self._links.rejected.any():
            return False
        return median(fit.sigmas) < PLAUSIBLE * fit.length

    def _seat(self, scene: Scene, y: Floats, waiting: Bools, strays: Bools, robust: bool) -> Floats:
        problem = self._carried(scene)
        applied = self._calibration.applied(scene.ids + scene.anchor_ids)
        ranges = applied.corrected(problem.ranges, problem.i, problem.j, problem.n)
        sigmas = problem.sigmas * math.sqrt(self._fit.level if self._fit else 1.0)
        problem = replace(problem, ranges=ranges, sigmas=sigmas).weighted()
        if strays.any():  # links from before a move would vouch for the old place
            problem = problem.with_links(~scene.overdue)
        if not len(self.slots):  # with no neighbour placed, waves from the anchors would go astray
            inner = problem.j < problem.n
            waiting = waiting & ~np.isin(np.arange(problem.n), [problem.i[inner], problem.j[inner]])
        places = seat_nodes(problem, y, waiting | strays, robust)
        other = np.where(np.isnan(places), y, places)
        if np.isfinite(places[strays]).any():
            stay = strays & ~better(problem, y, other, robust, HIDDEN)
            other[stay] = y[stay]
        return other

    def _adopt(self, scene: Scene, finding: Finding, y: Floats, members: Bools) -> None:
        index = {name: k for k, name in enumerate(scene.ids) if members[k]}
        nodes = np.array(
            [index.get(name, -1) for name in finding.names[: len(finding.after)]], np.intp
        )
        found = finding.places(np.where(nodes[:, None] >= 0, y[nodes], np.nan))
        moved = (nodes >= 0) & np.isfinite(found[:, 0])
        y[nodes[moved]] = found[moved]
        if finding.calibration is not None and finding.is_layout:
            self._calibration = CrowdCalibration(finding.calibration, finding.names)

    def _solve(self, scene: Scene, belief: Belief) -> None:
        nodes, tracked, read = scene.point[self.slots], self._filter, self._carried(scene)
        placed = np.zeros(scene.n, bool)
        placed[nodes] = True
        names = tuple(compress(scene.ids, placed.tolist())) + scene.anchor_ids
        # What a node heard before it was placed anew, and has not heard since, is of its old place.
        since, times = self._placed[scene.slots], scene.links.times
        stale = scene.overdue & (times < np.maximum(since[read.i], since[read.j]))
        read = read.with_terms(read.ranges, np.where(stale, read.ranges, read.sigmas), read.weights)
        problem, links = read.with_sensors(placed)
        if not len(links):
            return
        keys, times = scene.links.keys[links], times[links]
        ages = scene.time - times
        unseen = self._manoeuvres(problem, ages, ~scene.overdue[links])
        fit = self._fitted(scene, problem, keys, self._calibration.applied(names), unseen)
        problem, lasting = fit.problem, self._links.lasting
        new, known, twice = self._links.learn(fit, keys, times)
        struck, heard = problem.at_nodes(twice), problem.at_nodes(np.ones(len(keys)))
        self._troubled = self.slots[(struck > 0) & (struck >= TROUBLED * heard)]
        belief.priors[nodes] = 1.0 / (len(nodes) * tracked.variances.max(axis=1))
        # Where a link is heard for the first time, the error that will last is news too.
        covariances = self._smooth(fit, ages, new, np.where(known, self._links.white, 1.0), lasting)
        covariances += fit.gross_marginals()
        shares = freedoms(problem.pinned, problem.dim)
        covariances += (unseen[:, None] * shares)[:, :, None] * identity(problem.dim)
        if fit.options.offset != "none":
            covariances += self._calibration.learn(scene.time, fit, names, lasting)
        radii = np.full(len(nodes), fit.length**2)
        belief.positions[nodes], belief.velocities[nodes] = tracked.positions, tracked.velocities
        belief.velocity_covariances[nodes] = tracked.velocity_covariances
        belief.covariances[nodes] = with_arcs(covariances * fit.inflation, radii, problem.pinned)
        belief.reasons[nodes] = np.where(self._checked(fit, new), Reason.NONE, Reason.UNCHECKED)
        belief.fixes[nodes], belief.factor = fit.y, fit.factor
        belief.read[links] = read.ranges[links]
        belief.ranges[links], belief.trust[links] = problem.ranges, fit.trust
        belief.sigmas[links] = belief.floors[links] = fit.sigmas
        belief.whites.append(math.sqrt(self._links.white) * median(fit.sigmas))
        points = np.append(nodes, np.arange(scene.n, len(scene.slots)))
        belief.calibrations.append((points, fit.calibration, fit.calibration))

    def _smooth(
        self, fit: LinkFit, ages: Floats, new: Bools, changing: Floats, lasting: float
    ) -> Floats:
        """Give the fixes to the filter. Returns (n, d, d) the covariances of its positions.

        `changing` (m,) is the share of a `new` range's variance that the last fix did not have.
        """
        problem, tracked, weights = fit.problem, self._filter, fit.trust / fit.sigmas**2
        total = problem.at_nodes(weights) + 1e-300
        news, change, age = (
            (problem.at_nodes(weights * values) / total)[:, None]
            for values in (new, new * changing, ages)
        )
        marginals = fit.stretched(fit.marginals)
        axes = tracked.align(marginals)
        back = axes.transpose(0, 2, 1)
        marginals = back @ marginals @ axes
        fixes = np.abs(np.einsum("naa->na", marginals))
        # A fix tells only as much as its new ranges do.
        variances = fixes * np.maximum(change, 1e-12) / np.maximum(news, 1e-12) ** 2
        tracked.update(fit.y, variances, age, SIZE * fit.length)
        # The fix's correlations, at the filter's variances, and then what does not average out.
        shrink = np.sqrt(tracked.variances / (fixes + 1e-300))
        return axes @ (marginals * (shrink[:, :, None] * shrink[:, None] + lasting)) @ back

    def _manoeuvres(self, problem: Problem, ages: Floats, polled: Bools) -> Floats:
        """(n,) the variance that a start, stop or turn since its ranges were read adds to a node.

        Those ranges and the prediction miss it alike, for as long as its `polled` links are old.
        """
        squares = problem.at_nodes(polled * ages**2) / np.maximum(problem.at_nodes(polled), 1.0)
        return UNSEEN * squares * self._filter.changes

    def _fitted(
        self, scene: Scene, problem: Problem, keys: Ints, applied: Calibration, unseen: Floats
    ) -> LinkFit:
        """The static update, from the prediction and with the noise of the last steps."""
        self._workspace = self._workspace or Workspace(problem)
        fit, tracked = LinkFit(problem, self._options(scene), self._workspace), self._filter
        fit.tolerance = 0.01 * min(tracked.positions.size / len(problem.i), 1.0)
        fit.apply(applied)
        if self._fit is not None:
            fit.follow(self._fit)
        fit.place(tracked.positions)
        if fit.options.robust:
            errors, variances = -fit.misfits(fit.y), fit.sigmas**2
            spreads = tracked.variances.max(axis=1)
            fit.expected = Held(errors, _of_links(problem, spreads), variances)
            fit.unseen = _of_links(problem, unseen)
            # A node that has just been placed was fitted to these very ranges.
            spreads = _of_links(problem, spreads * (spreads < 0.01 * fit.length**2))
            held = Held(errors, spreads + fit.unseen, variances, freedom=fit.freedom + 2.0)
            fit.trust, fit.credit = fit.tail.judge(held)[0], self._links.credit(fit, keys)
        update(fit, ROUNDS if self._fit else 4 * ROUNDS)
        fit.trust = np.minimum(fit.trust, fit.credit)
        self._fit = fit
        return fit

    def _checked(self, fit: LinkFit, new: Bools) -> Bools:
        """The nodes whose place gross errors are unlikely to have feigned, now or earlier.

        Any place fits one range for each coordinate. Each further vote takes one more gross error.
        """
        problem, votes = fit.problem, self._votes[self.slots]
        ballots = 2.0 * fit.trust - 1.0
        first = problem.at_nodes(ballots) - problem.dim + problem.pinned
        votes = np.where(np.isnan(votes), first, votes + problem.at_nodes(new * ballots))
        checked = (votes * math.log(fit.tail.long + fit.tail.short) < math.log(FEIGNED)) | (
            not fit.options.robust
        )
        self._votes[self.slots] = np.where(checked, np.inf, np.maximum(votes, 0.0))
        return checked


def _of_links(problem: Problem, variances: Floats) -> Floats:
    """(m,) the sum of these (n,) over each link's ends."""
    variances = np.append(variances, np.zeros(len(problem.anchors)))
    return variances[problem.i] + variances[problem.j]
