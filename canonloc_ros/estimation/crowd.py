"""The nodes of networks that are too large for a window of many knots.

Their window is one knot: the static update fits every live link, carried to the present by its
ends' velocities. A Kalman filter then smooths each node's fixes.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.basin import Finding, Searcher, better, search, seat_nodes
from canonloc_ros.estimation.fix_filter import FixFilter
from canonloc_ros.estimation.link_fit import LinkFit, Options
from canonloc_ros.estimation.scene import Belief, Scene
from canonloc_ros.estimation.update import update
from canonloc_ros.model.calibration import MAX_DEVICES, Calibration
from canonloc_ros.model.motion import Motion, drift, freedoms
from canonloc_ros.model.noise import Noise
from canonloc_ros.model.tail import BLOCKED, DELAY, Held, Tail
from canonloc_ros.solver.dual import Workspace
from canonloc_ros.solver.geometry import Reason
from canonloc_ros.solver.geometry.covariance import with_arcs
from canonloc_ros.solver.median import median
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import TRUSTED

ROUNDS = 2  # solves in a step; the prediction has already judged the new ranges once
TROUBLED = 0.3  # share of a node's links that, rejected twice, put its place in doubt
LEAST_LASTING = 0.05  # share of the noise's variance that is never taken to average out
RECENT = 0.2  # weight of the newest range in a link's running mean: half a second at 10 Hz
SPIKE = 5.0  # sigmas at which an error enters that mean, so that one alone discredits no link
AVERAGED = 10  # searches over which the calibration is averaged
MEMORY = 0.1  # weight of the newest step in that share


class Crowd:
    """`slots` are its placed nodes, sorted."""

    def __init__(self, dim: int, background: Executor | None) -> None:
        self.slots, self._filter = np.zeros(0, np.intp), FixFilter(dim)
        self._searcher, self._time = Searcher(background), -math.inf
        self._fit: LinkFit | None = None
        self._workspace: Workspace | None = None
        self._calibration, self._findings = Calibration(), 0
        self._calibrated: dict[str, int] = {}  # its points by name
        self._keys, self._errors, self._rejected = (
            np.zeros(0, np.int64),
            np.zeros(0),
            np.zeros(0, bool),
        )
        self._means = np.zeros(0)  # of each link's errors, m
        self._troubled = np.zeros(0, np.intp)  # slots
        self._lasting, self._placed = 1.0, np.zeros(0)  # by slot, when it was last placed
        self.proposal: Finding | None = None

    def update(self, scene: Scene, members: Bools, belief: Belief) -> None:
        """Track the `members` (n,), and fill in what is believed of them."""
        self.drop(np.setdiff1d(self.slots, scene.slots[: scene.n][members], assume_unique=True))
        if not members.any():
            return
        self._filter.predict(max(scene.time - self._time, 0.0) if len(self.slots) else 0.0)
        self._time, more = scene.time, max(len(scene.point) - len(self._placed), 0)
        self._placed = np.append(self._placed, np.full(more, -np.inf))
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
        self._placed[scene.slots[nodes]] = scene.time
        slots = np.append(self.slots, scene.slots[nodes])
        self.slots, self._workspace = np.sort(slots), None
        self._filter.keep(np.argsort(slots))

    def _applied(self, scene: Scene) -> Calibration:
        names = scene.ids + scene.anchor_ids if len(self._calibration.devices) else ()
        return self._calibration.of_points(
            np.array([self._calibrated.get(name, -1) for name in names], np.intp)
        )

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
        stated = bool(np.isfinite(scene.links.variances).any())
        return Options(robust=settings.loss == "robust", estimate_noise=not stated, noise=Noise())

    def _find_places(self, scene: Scene, members: Bools, belief: Belief) -> None:
        """Seat the newcomers and the strays, and leave what that cannot mend to a search."""
        y = np.full((scene.n, scene.problem.dim), np.nan)
        y[scene.point[self.slots]] = self._filter.positions
        waiting, strays = (
            members & np.isnan(y[:, 0]),
            members & np.isin(scene.slots[: scene.n], self._troubled),
        )
        options, before = self._options(scene), y.copy()
        if (waiting | strays).any():
            y = self._seat(scene, y, waiting, strays, options.robust)
        troubled = scene.slots[: scene.n][
            members & (np.isnan(y[:, 0]) | (strays & (y == before).all(axis=1)))
        ]
        if self._searcher.due(scene.time, troubled, scene.problem):
            problem = self._carried(scene).with_links(~scene.overdue)
            problem = problem.with_sensors(members)[0].weighted()
            names = tuple(scene.ids[k] for k in np.flatnonzero(members)) + scene.anchor_ids
            offset = scene.settings.offset
            offset = "common" if offset == "device" and len(names) > MAX_DEVICES else offset
            options = replace(
                options,
                offset=offset,
                side=scene.layout.side,
                baselines=scene.baselines,
                planar=scene.layout.planar,
            )
            self._searcher.start(
                scene.time,
                troubled,
                scene.problem,
                partial(search, problem, names, y[members], options),
            )
        finding, self.proposal = self._searcher.collect() or self.proposal, None
        if finding is not None:
            self._adopt(scene, finding, y, members)
        moved = np.flatnonzero(np.isfinite(y[:, 0]) & ~(y == before).all(axis=1))
        self.place(scene, moved, y[moved])

    def _seat(self, scene: Scene, y: Floats, waiting: Bools, strays: Bools, robust: bool) -> Floats:
        problem = self._carried(scene)
        ranges = self._applied(scene).corrected(problem.ranges, problem.i, problem.j, problem.n)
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
            stay = strays & ~better(problem, y, other, robust)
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
        if finding.calibration is not None:
            # Each search sees the same offsets through other noise, so the findings are averaged.
            points = np.array([self._calibrated.get(name, -1) for name in finding.names])
            self._findings = min(self._findings + 1, AVERAGED) if points.min() >= 0 else 1
            earlier = self._calibration.of_points(points)
            self._calibration = earlier.towards(finding.calibration, 1.0 / self._findings)
            self._calibrated = {name: k for k, name in enumerate(finding.names)}

    def _solve(self, scene: Scene, belief: Belief) -> None:
        nodes, tracked, applied = scene.point[self.slots], self._filter, self._applied(scene)
        placed = np.zeros(scene.n, bool)
        placed[nodes] = True
        read = self._carried(scene)
        whole = replace(read, ranges=applied.corrected(read.ranges, read.i, read.j, read.n))
        problem, links = whole.with_sensors(placed)
        # What a node heard before it was placed anew, and has not heard since, is of its old place.
        since = self._placed[scene.slots]
        stale = scene.overdue & (scene.links.times < np.maximum(since[whole.i], since[whole.j]))
        problem = replace(problem, sigmas=np.where(stale, whole.ranges, whole.sigmas)[links])
        if not len(links):
            return
        keys, ages = scene.links.keys[links], scene.time - scene.links.times[links]
        fit, new = self._fitted(scene, problem, keys), np.isin(keys, scene.news.keys)
        self._learn(fit, keys, new)

        weights = fit.trust / fit.sigmas**2
        total = problem.at_nodes(weights) + 1e-300
        news, age = (
            problem.at_nodes(weights * values)[:, None] / total[:, None] for values in (new, ages)
        )
        fixes = np.abs(np.einsum("naa->na", fit.marginals))
        belief.priors[nodes] = 1.0 / (len(nodes) * tracked.variances.max(axis=1))
        white = max(1.0 - self._lasting, LEAST_LASTING)
        tracked.update(fit.y, white * fixes / np.maximum(news, 1e-12), age)
        # The fix's correlations, at the filter's variances, and then what does not average out.
        shrink = np.sqrt(tracked.variances / (fixes + 1e-300))
        covariances = fit.marginals * (
            shrink[:, :, None] * shrink[:, None] + max(self._lasting, LEAST_LASTING)
        )
        if applied:  # its error, unseen in the misfits, is about that of one fix per finding
            covariances += fit.marginals / self._findings
        radii = np.full(len(nodes), fit.length**2)
        belief.positions[nodes], belief.velocities[nodes] = tracked.positions, tracked.velocities
        belief.velocity_covariances[nodes] = tracked.speed_variances[:, :, None] * np.eye(
            problem.dim
        )
        belief.covariances[nodes] = with_arcs(covariances * fit.inflation, radii, problem.pinned)
        belief.reasons[nodes], belief.fixes[nodes], belief.read[links] = (
            Reason.NONE,
            fit.y,
            read.ranges[links],
        )
        belief.ranges[links], belief.trust[links] = problem.ranges, fit.trust
        belief.sigmas[links] = belief.floors[links] = fit.sigmas
        belief.whites.append(math.sqrt(white) * median(fit.sigmas))
        points = np.append(nodes, np.arange(scene.n, len(scene.slots)))
        belief.calibrations.append((points, applied.of_points(points), applied.of_points(points)))

    def _fitted(self, scene: Scene, problem: Problem, keys: Ints) -> LinkFit:
        """The static update, from the prediction and with the noise of the last step."""
        self._workspace = self._workspace or Workspace(problem)
        fit, tracked = LinkFit(problem, self._options(scene), self._workspace), self._filter
        fit.tolerance = 0.01 * min(tracked.positions.size / len(problem.i), 1.0)
        if self._fit is not None:
            fit.resume(self._fit)
        fit.place(tracked.positions)
        if fit.options.robust:
            # A node that has just been placed was fitted to these very ranges.
            spreads = np.where(
                tracked.variances >= 0.01 * fit.length**2, 0.0, tracked.variances
            ).max(axis=1)
            spreads = np.append(spreads, np.zeros(len(problem.anchors)))
            held = Held(
                -problem.misfits(fit.y),
                spreads[problem.i] + spreads[problem.j],
                fit.sigmas**2,
                freedom=fit.freedom + 2.0,
            )
            fit.trust = fit.tail.judge(held)[0]
            fit.credit = self._credit(fit, keys)
        update(fit, ROUNDS if self._fit else 4 * ROUNDS)
        fit.trust = np.minimum(fit.trust, fit.credit)
        self._fit = fit
        return fit

    def _earlier(self, keys: Ints) -> tuple[Ints, Bools]:
        """These links' rows in the last step's arrays, and which of them were there."""
        rows = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return rows, self._keys[rows] == keys

    def _credit(self, fit: LinkFit, keys: Ints) -> Floats | float:
        """The trust that its lasting error leaves each link. A running mean estimates that."""
        if not len(self._keys):
            return 1.0
        rows, known = self._earlier(keys)
        lasting = max(self._lasting, LEAST_LASTING)
        variances = fit.sigmas**2 * (lasting + (1.0 - lasting) * RECENT / (2.0 - RECENT))
        held = Held(known * self._means[rows], 0.0 * variances, variances)
        return Tail(DELAY * fit.length, BLOCKED).judge(held)[0]

    def _learn(self, fit: LinkFit, keys: Ints, new: Bools) -> None:
        """From each link's last two errors: the share that lasts, and who is in trouble."""
        errors, rejected = fit.problem.misfits(fit.y) / fit.sigmas, fit.trust < TRUSTED
        twice, means = np.zeros(len(keys), bool), np.zeros(len(keys))
        if len(self._keys):
            rows, known = self._earlier(keys)
            means = known * self._means[rows]
            twice = known & rejected & self._rejected[rows]
            pairs = known & new & ~rejected & ~self._rejected[rows]
            now, then = errors[pairs], self._errors[rows[pairs]]
            if len(now) > 1 / MEMORY:
                share = min(
                    max(2.0 * float(now @ then) / (float(now @ now + then @ then) + 1e-300), 0.0),
                    1.0,
                )
                self._lasting += (MEMORY if self._lasting < 1.0 else 0.9) * (share - self._lasting)
        self._keys, self._errors, self._rejected = keys, errors, rejected
        self._means = means + RECENT * new * (-errors.clip(-SPIKE, SPIKE) * fit.sigmas - means)
        struck = fit.problem.at_nodes(twice)
        self._troubled = self.slots[
            (struck > 0) & (struck >= TROUBLED * fit.problem.at_nodes(np.ones(len(keys))))
        ]
