"""Layouts stitched from overlapping patches, for sites of any shape.

A patch of a few dozen points is nearly convex, so MDS on its shortest paths gets it right. The
turn or reflection between two patches follows from the points they share. One solve with the
Laplacian of those turns carries a root's frame along all paths at once, and a second places the
points where the turned patches agree best.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix, diags, identity, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from canonloc_ros.arrays import Bools, Floats, Ints
from canonloc_ros.solver.coldstart.network import Network, greatest
from canonloc_ros.solver.robust import trust

POINTS = 16  # in a patch, per dimension
STEPS = 20
CHUNK = 128  # patches at a time, which keeps them in the cache
DETOUR = 0.93  # a distance as a share of the shortest path


def patch_layout(net: Network, rng: np.random.Generator, robust: bool) -> Floats:
    """(size, d) each part in a frame of its own."""
    members, valid = _members(net, _centres(net, rng))
    chunks = [slice(first, first + CHUNK) for first in range(0, len(members), CHUNK)]
    shapes = np.concatenate([_embed(net, members[c], valid[c], robust) for c in chunks])
    patch = np.nonzero(valid)[0]
    holds = csr_matrix((np.ones(len(patch)), (patch, members[valid])), (len(members), net.size))
    frames = _frames(holds, members, valid, shapes, rng)
    return net.unit * _stitch(holds, patch, members[valid], (shapes @ frames)[valid])


def _centres(net: Network, rng: np.random.Generator) -> Ints:
    """A random set of points, no two of them linked, that all others are linked to."""
    graph, rank = net.graph, rng.permutation(net.size) + 1
    chosen = np.zeros(net.size, bool)
    while rank.any():
        new = rank > np.maximum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen |= new
        rank[new | (graph @ new > 0)] = 0
    return np.flatnonzero(chosen)


def _members(net: Network, centres: Ints) -> tuple[Ints, Bools]:
    """(p, k) the points that a short random walk from each centre reaches most; which are real."""
    graph, counts = net.graph, np.diff(net.graph.indptr)
    walk = csr_matrix((np.repeat(0.2 / counts, counts), graph.indices, graph.indptr), graph.shape)
    walk = walk + identity(net.size, format="csr")
    reach = walk[centres] @ walk @ walk
    counts = np.diff(reach.indptr)
    ranked = reach.indices[np.argsort(np.arange(len(centres)).repeat(counts) - 0.1 * reach.data)]
    columns = np.arange(min(POINTS * net.dim, max(counts.max(), net.dim)))
    valid = columns < counts[:, None]
    return ranked[reach.indptr[:-1, None] + columns * valid].astype(np.intp), valid


def _distances(net: Network, members: Ints, valid: Bools) -> tuple[Floats, Bools]:
    """(p, k, k) in typical ranges: links, spans between anchors, and else shortest paths."""
    count, size = members.shape
    rows, columns = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
    direct = np.asarray(net.graph[rows, columns]).reshape(count, size, size)
    fixed = valid & (members >= net.n)
    patch, a, b = np.nonzero(fixed[:, :, None] & fixed[:, None])
    spans = net.problem.anchors[members[patch, a] - net.n]
    direct[patch, a, b] = np.linalg.norm(
        spans - net.problem.anchors[members[patch, b] - net.n], axis=1
    )
    direct = (direct / net.unit).astype(np.float32)
    known = (direct > 0) | (members[:, :, None] == members[:, None])
    paths = np.where(known, direct, np.float32(np.inf))
    for k in range(size):
        np.minimum(paths, paths[:, :, k, None] + paths[:, None, k], out=paths)
    paths[np.isinf(paths)] = 3.0
    return np.where(known, np.minimum(direct, 1.2 * paths), DETOUR * paths), known


def _embed(net: Network, members: Ints, valid: Bools, robust: bool) -> Floats:
    """(p, k, d) classical MDS, then stress majorisation that believes links more than paths."""
    distances, known = _distances(net, members, valid)
    size, pairs = members.shape[1], valid[:, :, None] & valid[:, None]
    shares = valid / valid.sum(axis=1, keepdims=True)
    gram = -0.5 * distances.astype(float) ** 2
    gram -= gram @ shares[:, :, None]
    gram -= shares[:, None] @ gram
    values, vectors = np.linalg.eigh(gram * pairs)
    x = vectors[:, :, -net.dim :] * np.sqrt(np.maximum(values[:, None, -net.dim :], 1e-9))

    weights = np.where(known, 1.0, 0.4 / np.maximum(distances, 1.0) ** 2) * pairs
    laplacian = (weights.sum(axis=2) + ~valid)[:, :, None] * np.eye(size) - weights + pairs / size
    inverse, weights, x = (a.astype(np.float32) for a in (np.linalg.inv(laplacian), weights, x))
    weights[:, np.arange(size), np.arange(size)] = 0.0
    last = x
    for noise in np.geomspace(0.4, 0.09, STEPS).tolist():
        norms = np.einsum("pkd,pkd->pk", x, x)
        squares = norms[:, :, None] + norms[:, None] - 2.0 * (x @ x.swapaxes(1, 2))
        spans = np.sqrt(np.maximum(squares, 1e-5))
        pull = weights * (1.0 - distances / spans)
        if robust:
            pull *= trust((spans - distances) / noise)
        moved = x - inverse @ (pull.sum(axis=2)[:, :, None] * x - pull @ x)
        x, last = moved + 0.7 * (moved - last), moved
    return last.astype(float)


def _turns(members: Ints, valid: Bools, shapes: Floats, a: Ints, b: Ints) -> tuple[Floats, ...]:
    """The O with shape a times O = shape b on shared points, their thickness and their misfit."""
    same = members[a][:, :, None] == np.where(valid[b], members[b], -1)[:, None]
    shared = (same.any(axis=2) & valid[a])[:, :, None]
    count = shared.sum(axis=1, keepdims=True)
    first, second = (
        (x - (x * shared).sum(axis=1, keepdims=True) / count) * shared
        for x in (shapes[a], shapes[b[:, None], same.argmax(axis=2)])
    )
    left, spread, right = np.linalg.svd(first.swapaxes(1, 2) @ second)
    misfit = (first**2 + second**2).sum(axis=(1, 2)) - 2.0 * spread.sum(axis=1)
    return left @ right, spread[:, -1], np.maximum(misfit, 0.0) / count.ravel()


def _frames(
    holds: csr_matrix, members: Ints, valid: Bools, shapes: Floats, rng: np.random.Generator
) -> Floats:
    """(p, d, d) the orthogonal matrices that bring overlapping patches into one frame."""
    count, _, dim = shapes.shape
    overlap = triu(holds @ holds.T, 1).tocoo()
    sizes = valid.sum(axis=1)
    wide = overlap.data >= np.minimum(sizes[overlap.row], sizes[overlap.col]) / 8
    a, b = overlap.row[wide].astype(np.intp), overlap.col[wide].astype(np.intp)
    if not len(a):
        return np.tile(np.eye(dim), (count, 1, 1))
    chunks = [slice(first, first + 16 * CHUNK) for first in range(0, len(a), 16 * CHUNK)]
    found = zip(*(_turns(members, valid, shapes, a[c], b[c]) for c in chunks), strict=True)
    turns, thickness, misfit = (np.concatenate(column) for column in found)
    weights = thickness / (misfit + np.median(misfit) + 1e-6) + 1e-3

    down, across = np.divmod(np.arange(dim * dim), dim)
    places = (a[:, None] * dim + down).ravel(), (b[:, None] * dim + across).ravel()
    upper = coo_matrix(((weights[:, None, None] * turns).ravel(), places), (count * dim,) * 2)
    strength = np.bincount(a, weights, count) + np.bincount(b, weights, count)
    laplacian = diags(np.repeat((1.0 + 1e-6) * strength + 1e-9, dim)) - upper - upper.T
    groups = connected_components(coo_matrix((weights, (a, b)), (count, count)), directed=False)[1]
    roots = np.zeros((count, dim, dim))
    roots[greatest(groups, strength * rng.random(count))] = np.eye(dim)
    carried = _solve(laplacian, roots.reshape(-1, dim)).reshape(roots.shape)
    left, _, right = np.linalg.svd(carried)
    return left @ right


def _stitch(holds: csr_matrix, patch: Ints, point: Ints, local: Floats) -> Floats:
    """The points that best equal their place in each patch plus that patch's shift."""
    count, size = holds.shape
    copies = np.bincount(point, minlength=size)
    share = diags(1.0 / np.maximum(copies, 1))
    means = share @ np.stack([np.bincount(point, axis, size) for axis in local.T], axis=1)
    pulls = np.stack([np.bincount(patch, axis, count) for axis in (means[point] - local).T], axis=1)
    shifts = _solve(diags(np.bincount(patch) + 1e-8) - holds @ share @ holds.T, pulls)
    return means + share @ (holds.T @ shifts)


def _solve(matrix: csr_matrix, rhs: Floats) -> Floats:
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(rhs)
