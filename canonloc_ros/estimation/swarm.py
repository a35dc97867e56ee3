"""The search of a small network, in which one wrong link or an offset can bend the whole.

A step of a small network costs NumPy's overhead and little else, so many layouts take it at once.
They relax as springs with spare dimensions, each with an offset and a noise of its own. A rough
evidence ranks them, and the next generation are mirrored and shaken copies of the best.

Lengths are in typical ranges, and the last axis of every array runs over the layouts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.estimation.starts import OFFSETS, SAME
from canonloc_ros.model import noise
from canonloc_ros.model.tail import LONG, SHORT, SIZE
from canonloc_ros.solver.coldstart.fit import BEYOND, CLOSE, hearing
from canonloc_ros.solver.coldstart.network import Network
from canonloc_ros.solver.coldstart.springs import MOMENTUM, SPARE, SQUEEZE
from canonloc_ros.solver.problem import Problem
from canonloc_ros.solver.robust import KNEE, TRUSTED, trust

MEMBERS = 48  # layouts in a generation; up to about here a step's time is mostly overhead
PARENTS = 8  # the best distinct ones, which breed
STEPS = 48  # that a child relaxes for; a sparse network's first generation takes twice that
GENERATIONS = 12  # at most
# Generations without gain that end the search: as a rule, and if the best layout rejects a range as
# too short, which is the mark of a fold.
IDLE = (2, 5)
HOPELESS = 4.0  # log odds behind the best that the exact evidence does not make up
WIDEST = 0.4  # the noise at which a relaxation starts at most: no link then gives way by itself
PEAK = (1.0 - 2.0 * LONG - SHORT) / math.sqrt(math.tau)  # of the sound links' density, per sigma
LEVELS = 2.0 ** np.arange(-3.0, 9.0)  # variances that a layout may have, over the prior one
SIGMAS = (noise.ASSUMED * np.sqrt(LEVELS)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Contender:
    positions: Floats  # (n, d)
    offset: float
    rejected: Bools  # (m,)


@dataclass(frozen=True, eq=False)
class _Layouts:
    points: Floats  # (d, size, k)
    offsets: Floats  # (k,) exactly 0 where a layout does without
    sigmas: Floats  # (k,)


class Swarm:
    """Each link must have a weight. With `offsets`, all ranges may share one."""

    def __init__(self, problem: Problem, offsets: bool, seed: int) -> None:
        net = self._net = Network(problem, np.zeros(problem.n, np.intp))
        self._parts = problem.parts()
        self._rng, self._shifting, n = np.random.default_rng(seed), offsets, net.n
        self._origin = net.problem.anchors.mean(axis=0) if net.size > n else np.zeros(net.dim)
        columns = problem.ranges / net.unit, (problem.rise / net.unit) ** 2 + 1e-12, net.precision
        self._ranges, self._rises, self._precision = np.array(columns, np.float32)[..., None]

        points, stiffness = np.arange(net.size), np.minimum(net.softened, 1.0)
        signs = np.subtract(net.i[:, None] == points, net.j[:, None] == points, dtype=float)
        forces, holds = signs.T[:n] * stiffness, np.full((net.dim + SPARE, 1, n), 1e-7)
        holds[net.dim - 1] += 1e9 * problem.pinned
        moves = np.linalg.inv(forces @ signs[:, :n] + holds * np.eye(n)) @ forces
        self._signs, self._moves = signs.astype(np.float32), moves.astype(np.float32)
        self._shares = (stiffness / stiffness.sum()).astype(np.float32)

        self._linked = signs.T @ signs < 0.0
        self._paths = net.paths / net.unit
        self._strangers = ~self._linked[:n] & (points[:n, None] != points)
        self._strangers[:, :n] &= self._parts[:, None] == self._parts
        # A range that a detour undercuts is too long, unless the detour has one that is too short.
        self._undercut = (net.lengths / net.unit > self._paths[net.i, net.j] + SAME)[:, None]
        self._reach = CLOSE * float(np.sort(self._ranges[:, 0])[int(0.9 * len(net.i))])
        self._hearing = 0.0

    def search(self, y: Floats) -> list[Contender]:
        """The layouts that may be the likeliest, the best first. `y` (n, d) is a plain fit."""
        with np.errstate(over="ignore"):  # a wild range's squares do, which leaves it no pull
            best, scores = self._evolve(y)
        rejected, unit = trust(self._scaled_errors(best)) < TRUSTED, self._net.unit
        places = self._origin + unit * best.points[:, : self._net.n].T.astype(float)
        hopeful = np.flatnonzero(scores > scores[0] - HOPELESS)
        return [
            Contender(places[k], unit * float(best.offsets[k]), rejected[:, k]) for k in hopeful
        ]

    def log_prior(self, y: Floats) -> float:
        """Of a layout (n, d), by who hears whom in it."""
        return float(self._log_priors(self._points(y))[0])

    def _evolve(self, y: Floats) -> tuple[_Layouts, Floats]:
        (best, scores), idle = self._select(self._scatter(y)), 0
        for _ in range(0 if self._net.dense else GENERATIONS):
            errors = self._scaled_errors(best)[:, 0]
            if idle >= IDLE[int((trust(errors[errors < 0.0]) < TRUSTED).any())]:
                break
            before, (best, scores) = scores[0], self._select(self._breed(best))
            idle = 0 if scores[0] > before + 1.0 else idle + 1
        return best, scores

    def _points(self, y: Floats) -> Floats:
        return ((self._net.points(y) - self._origin) / self._net.unit).T[..., None]

    def _scatter(self, y: Floats) -> _Layouts:
        """From near `y` to anywhere, under each of the usual offsets."""
        rng, k, shifts = self._rng, MEMBERS, np.append(OFFSETS, np.zeros(5))
        offsets = np.resize(shifts, k) * self._ranges.min() * self._shifting
        sigmas = noise.ASSUMED * rng.choice([1.0, 2.0, 4.0, 8.0], k)
        start = _Layouts(self._points(y).repeat(k, axis=2), offsets, sigmas)
        free = self._shifting & (np.arange(k) % len(shifts) < 5)
        cut = self._undercut & (rng.random(k) < 0.7)
        steps = STEPS if self._net.dense else 2 * STEPS
        return self._relax(start, np.geomspace(0.03, 2.0, k), free, cut, WIDEST, steps)

    def _breed(self, best: _Layouts) -> _Layouts:
        """The parents go on as they are. Each child has a patch mirrored, or shaken loose.

        The shares and sizes of the draws only spread the children; the search is flat in them.
        """
        net, rng, k, count = self._net, self._rng, MEMBERS, len(best.offsets)
        child, (mirrored, free, tighter, cutting) = np.arange(k) >= count, rng.random((4, k))
        parents = np.where(child, count * rng.random(k) ** 2, np.arange(k)).astype(np.intp)
        start, mirrored = _some(best, parents), mirrored < 0.6
        patches = self._patches(start) & child
        loose = patches & ~mirrored
        cut = (rng.random((len(net.i), k)) < 0.25) & (loose[net.i] | loose[net.j])
        cut |= self._undercut & child & (cutting < 0.5)
        free = np.where(child, self._shifting & (free < 0.5), start.offsets != 0.0)
        sigmas = start.sigmas * np.where(child & (tighter < 0.5), 0.5, 1.0)
        points = self._mirrored(start.points, patches & mirrored)
        start = _Layouts(points, start.offsets * free, sigmas)
        widths = np.maximum(child * WIDEST * 0.05 ** rng.random(k), sigmas)
        return self._relax(start, 0.5 * loose[: net.n], free, cut, widths, STEPS)

    def _patches(self, layouts: _Layouts) -> Bools:
        """(size, k) from one sensor to all, round one that is likelier the worse its links fit."""
        net, n, k = self._net, self._net.n, len(layouts.offsets)
        strain = np.abs(self._signs.T[:n]) @ np.minimum(self._scaled_errors(layouts) ** 2, KNEE**2)
        odds = np.log(strain / np.maximum(net.degrees[:n, None], 1) + 0.3)
        paths = self._paths[:, (odds + self._rng.gumbel(size=(n, k))).argmax(axis=0)]
        paths[n:] = np.inf
        sizes = (n ** (self._rng.random(k) ** 1.5) - 0.5).astype(np.intp)
        return (paths <= np.sort(paths, axis=0)[sizes, np.arange(k)]) & np.isfinite(paths)

    def _mirrored(self, points: Floats, patches: Bools) -> Floats:
        """Each patch across a plane through some of the points that it hangs on."""
        weights = (self._linked @ patches & ~patches) * self._rng.random(patches.shape) ** 2 + 1e-9
        weights /= weights.sum(axis=0)
        apart = points - (points * weights).sum(axis=1, keepdims=True)
        normals = np.linalg.eigh(np.einsum("apk,bpk->kab", apart * weights, apart))[1].T[0, :, None]
        moves = -2.0 * patches * (apart * normals).sum(axis=0) * normals
        moves[-1, : self._net.n][self._net.problem.pinned] = 0.0
        return points + moves

    def _relax(
        self,
        start: _Layouts,
        shakes: Floats,
        free: Bools,
        cut: Bools,
        widths: Floats | float,
        steps: int,
    ) -> _Layouts:
        """As `Springs.unfold`, while the noise falls from `widths` and the `free` offsets follow.

        At first the links that are `cut` (m, k) are left out, and most layouts take each range as
        a limit that its ends cannot exceed.
        """
        net, n, d, k = self._net, self._net.n, self._net.dim, len(free)
        shakes = shakes * self._rng.standard_normal((d + SPARE, n, k))
        shakes[d - 1, net.problem.pinned] = 0.0
        points = np.zeros((d + SPARE, net.size, k), np.float32)
        points[:d] = start.points
        points[:, :n] += shakes
        keeps = (1.0 - np.geomspace(0.01, SQUEEZE[1], steps // 2)).tolist()
        falls = np.minimum(np.arange(steps) / (0.75 * steps), 1.0)[:, None]
        knees = ((KNEE * widths * (start.sigmas / widths) ** falls) ** -2.0).astype(np.float32)
        lids = np.where(self._rng.random(k) < 0.75, 0.0, np.inf).astype(np.float32)
        # Positions and offset correct the same misfits; with more gain, momentum would overshoot.
        offsets, gains = start.offsets.astype(np.float32), (0.3 * free).astype(np.float32)
        last, shift, moves = points[:, :n].copy(), offsets, self._moves
        kept, ranges = 1 - cut.astype(np.float32), self._ranges.repeat(k, axis=1)
        for step in range(steps):
            if step == len(keeps):
                points, last, moves = points[:d], last[:d], moves[:d]
            early, momentum = 3 * step < steps, min(MOMENTUM, step / (step + 3.0))
            u, lengths = self._measure(points)
            pull = lengths - ranges + offsets
            z = (np.minimum(pull, lids) if early else pull) ** 2 * knees[step]
            pull *= (kept if early else 1.0) / (1.0 + z * z)
            u *= pull / lengths
            moved = points[:, :n] - moves @ u
            if step < len(keeps):
                moved[d:] *= keeps[step]
            if not early:
                shift, before = offsets - gains * (self._shares @ pull), shift
                offsets = shift + momentum * (shift - before)
            points[:, :n], last = moved + momentum * (moved - last), moved
        points[:, :n] = last
        return _Layouts(points, np.minimum(shift, self._ranges.min()), start.sigmas)

    def _select(self, layouts: _Layouts) -> tuple[_Layouts, Floats]:
        """The best distinct layouts at their likeliest noise, and their log evidence."""
        net, points, offsets = self._net, layouts.points, layouts.offsets
        layouts, scores = self._ranked(layouts)
        if self._parts.any():  # the worst makes room for the best version of each part
            best, worst = scores.argmax(), scores.argmin()
            errors = self._ranges - offsets[best] - self._measure(points)[1]
            members = self._parts[net.i] == np.arange(self._parts.max() + 1)[:, None]
            donors = (members @ self._logs(errors, layouts.sigmas[best])).argmax(axis=1)
            points[:, : net.n, worst] = points[:, np.arange(net.n), donors[self._parts]]
            offsets[worst] = offsets[best]
            layouts, scores = self._ranked(layouts)
        left = scores.copy()
        chosen: list[int] = []
        while len(chosen) < PARENTS and np.isfinite(left.max()):
            chosen.append(int(left.argmax()))
            apart = ((points - points[..., chosen[-1:]]) ** 2).sum(axis=0).max(axis=0)
            left[apart < (2.0 * SAME) ** 2] = -np.inf
        return _some(layouts, np.array(chosen)), scores[chosen]

    def _ranked(self, layouts: _Layouts) -> tuple[_Layouts, Floats]:
        """Each unknown costs the evidence one sigma, and an offset its prior's heavy tail."""
        net, offsets = self._net, layouts.offsets
        errors = self._ranges - offsets - self._measure(layouts.points)[1]
        unknowns = net.n * net.dim - np.count_nonzero(net.problem.pinned)
        table = self._logs(errors, SIGMAS[:, None, None]).sum(axis=1)
        table += (unknowns * np.log(SIGMAS) + noise.log_prior(LEVELS))[:, None]
        scores = table.max(axis=0) - (offsets != 0.0) * (2.0 + np.log1p((offsets / SAME) ** 2))
        scores += self._log_priors(layouts.points, listen=True)
        # A smaller offset makes no link give way, so it is left to the calibration of the result.
        sigmas = SIGMAS[table.argmax(axis=0)]
        scores[(offsets != 0.0) & (np.abs(offsets) < KNEE * sigmas)] = -np.inf
        return replace(layouts, sigmas=sigmas), scores

    def _logs(self, errors: Floats, sigmas: Floats) -> Floats:
        """Of each error's density. Where a search is needed, twice the usual share reads long."""
        shares = np.where(errors > 0.0, np.float32(2.0 * LONG), np.float32(SHORT))
        scale = self._precision / sigmas
        core = scale * np.exp(np.maximum(-0.5 * (errors * scale) ** 2, -60.0))
        return np.log(PEAK * core + shares * SIZE / (SIZE + np.abs(errors)) ** 2)

    def _log_priors(self, points: Floats, listen: bool = False) -> Floats:
        """As in `Fit.scores`: close points should have a link, and far ones none."""
        lengths, n = self._measure(points.astype(np.float32))[1], self._net.n
        close = ((points[:, :n, None] - points[:, None]) ** 2).sum(axis=0) < self._reach**2
        unheard = (close & self._strangers[..., None]).sum(axis=1)
        if listen:
            heard = (1 + (self._net.j < n)) @ (lengths < self._reach)
            self._hearing = hearing(
                float((heard / np.maximum(heard + unheard.sum(axis=0), 1)).max())
            )
        far = (lengths > 1.5 * self._reach).sum(axis=0)
        return -self._hearing * (np.log1p(unheard).sum(axis=0) + BEYOND * far)

    def _measure(self, points: Floats) -> tuple[Floats, Floats]:
        u = self._signs @ points
        return u, np.sqrt(np.einsum("dek,dek->ek", u, u) + self._rises)

    def _scaled_errors(self, layouts: _Layouts) -> Floats:
        errors = self._ranges - layouts.offsets - self._measure(layouts.points)[1]
        return self._precision * errors.astype(float) / layouts.sigmas


def _some(layouts: _Layouts, which: Ints) -> _Layouts:
    return _Layouts(layouts.points[..., which], layouts.offsets[which], layouts.sigmas[which])
