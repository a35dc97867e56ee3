"""One contract for every Cholesky back end, against dense NumPy."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from canonloc_ros.solver.linear import Pattern, sparse
from canonloc_ros.solver.linear.blocks import eigh

NO_CHOLMOD = pytest.mark.skipif(not sparse.HAS_CHOLMOD, reason="cvxopt is not installed")
BACKENDS = ["", "dense", "band", "superlu", pytest.param("cholmod", marks=NO_CHOLMOD)]


def laplacian(n, block, seed=0, places=None):
    rng = np.random.default_rng(seed)
    places = rng.random((n + 3, 2)) if places is None else places
    pairs = cKDTree(places).query_pairs(2 / np.sqrt(n), output_type="ndarray")
    pairs = pairs[pairs[:, 0] < n]
    i, j = np.concatenate([pairs, pairs[:2]]).T.astype(np.intp)
    roots = rng.normal(size=(len(i), block, block))
    links = roots @ roots.transpose(0, 2, 1) * (rng.random(len(i)) > 0.2)[:, None, None]
    nodes = np.tile(0.1 * np.eye(block), (n, 1, 1))
    incidence = np.zeros((len(i), n + 3))
    incidence[np.arange(len(i)), i], incidence[np.arange(len(i)), j] = 1, -1
    incidence = incidence[:, :n]
    matrix = np.zeros((n, block, n, block))
    for a, b in np.ndindex(block, block):
        matrix[:, a, :, b] = incidence.T * links[:, a, b] @ incidence + np.diag(nodes[:, a, b])
    return i, j, links, nodes, incidence, matrix.reshape(n * block, -1)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("n", "block"), [(1, 2), (7, 3), (300, 1), (300, 2)])
def test_factor_agrees_with_dense_algebra(backend, n, block):
    i, j, links, nodes, incidence, matrix = laplacian(n, block)
    pattern = Pattern(n, i, j, block, backend)
    factor = pattern.factor(links, nodes)
    inverse = np.linalg.inv(matrix).reshape(n, block, n, block)
    rhs, few = np.random.default_rng(1).normal(size=(n * block, 3)), np.array([n - 1, n // 3])
    along = np.einsum(
        "ei,iajb,ej->eab", incidence, inverse, incidence, optimize=["einsum_path", (0, 1), (0, 1)]
    )

    assert np.allclose(pattern.dense(links, nodes), matrix)
    assert np.allclose(factor.diagonal_blocks(), np.einsum("iaib->iab", inverse))
    assert np.allclose(factor.diagonal_blocks(few), np.einsum("iaib->iab", inverse)[few])
    assert np.allclose(factor.link_blocks(), along)
    assert np.allclose(matrix @ factor.solve(rhs), rhs)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1])
    del factor
    assert np.allclose(2 * matrix @ pattern.factor(2 * links, 2 * nodes).solve(rhs), rhs)


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_positive_definite_matrices_get_a_factor(backend):
    i, j, links, nodes, _, matrix = laplacian(150, 2)
    pattern = Pattern(150, i, j, 2, backend)
    least = np.linalg.eigvalsh(matrix)[0]
    kept = pattern.factor(links, nodes)

    assert pattern.factor(links, nodes - 1.001 * least * np.eye(2)) is None
    assert pattern.factor(links, nodes - 0.999 * least * np.eye(2)) is not None
    assert pattern.factor(links * np.nan, nodes) is None
    assert np.allclose(matrix @ kept.solve(np.ones(300)), 1)


@pytest.mark.parametrize("cholmod", ["0", "1"])
def test_factors_agree_when_a_much_used_pattern_changes_its_back_end(cholmod, monkeypatch):
    monkeypatch.setenv("CANONLOC_CHOLMOD", cholmod)
    monkeypatch.setattr("canonloc_ros.solver.linear.plan.CHEAP_BAND", 0.0)
    i, j, links, nodes, _, matrix = laplacian(150, 2)
    pattern = Pattern(150, i, j, 2)
    factors = [pattern.factor(k * links, k * nodes) for k in range(1, 9)]

    for k, factor in enumerate(factors, 1):
        assert np.allclose(k * matrix @ factor.solve(np.ones(300)), 1)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_tiny_matrix_that_is_not_finite_gets_no_factor(poison):
    i, j, links, nodes, _, _ = laplacian(7, 2)
    nodes[0, 0, 0] = poison

    assert Pattern(7, i, j, 2).factor(links, nodes) is None


def drifting(n, block, steps):
    """The matrices of a network whose points keep their headings."""
    rng = np.random.default_rng(2)
    places, headings = rng.random((n + 3, 2)), rng.normal(0, 0.02 / np.sqrt(n), (n + 3, 2))
    for step in range(steps):
        places = places + headings
        i, j, links, nodes, _, matrix = laplacian(n, block, step, places)
        yield places[:n], i, j, links, nodes, matrix


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("hint", ["true", "wrong", "one spot", "huddled", "absurd", "none"])
def test_factors_stay_exact_while_links_come_and_go(backend, hint):
    pattern, factors = None, []
    for places, i, j, links, nodes, matrix in drifting(120, 2, 10):
        huddled = np.where(np.arange(120)[:, None] % 2, 0.0, places)  # where no sample looks
        places = {
            "true": places,
            "wrong": places[::-1],
            "one spot": 0 * places,
            "huddled": huddled,
            "absurd": 1e200 * places,
        }.get(hint)
        pattern = pattern.relinked(i, j, places) if pattern else Pattern(120, i, j, 2, backend)
        factors.append((pattern.factor(links, nodes), matrix))

    for factor, matrix in factors:
        inverse = np.linalg.inv(matrix).reshape(120, 2, 120, 2)
        assert np.allclose(matrix @ factor.solve(np.ones(240)), 1)
        assert np.allclose(factor.diagonal_blocks(), np.einsum("iaib->iab", inverse))


@NO_CHOLMOD
def test_one_analysis_serves_several_sets_of_links(monkeypatch):
    analyses, symbolic, pattern = [], sparse.cvxopt.cholmod.symbolic, None
    monkeypatch.setattr(
        sparse.cvxopt.cholmod, "symbolic", lambda *a, **k: analyses.append(1) or symbolic(*a, **k)
    )
    for places, i, j, links, nodes, _ in drifting(120, 2, 12):
        pattern = pattern.relinked(i, j, places) if pattern else Pattern(120, i, j, 2, "cholmod")
        assert pattern.factor(links, nodes)

    assert 2 < len(analyses) <= 6


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_network_may_lose_all_its_links_and_get_them_back(backend):
    places, i, j, links, nodes, matrix = next(drifting(120, 2, 1))
    bare = Pattern(120, i, j, 2, backend)
    bare.factor(links, nodes)
    bare = bare.relinked(i[:0], j[:0], places)

    assert np.allclose(bare.factor(links[:0], nodes).solve(np.ones(240)), 10)
    assert np.allclose(matrix @ bare.relinked(i, j).factor(links, nodes).solve(np.ones(240)), 1)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_a_rough_factor_solves_in_any_unit_and_reports_nothing(unit):
    i, j, links, nodes, _, matrix = laplacian(150, 2)
    factor = Pattern(150, i, j, 2, "band").factor(unit * links, unit * nodes, rough=True)

    assert matrix @ factor.solve(np.full(300, unit)) == pytest.approx(np.ones(300), abs=1e-3)
    for ask in (factor.logdet, factor.diagonal_blocks):
        with pytest.raises(TypeError, match="only solve"):
            ask()


def test_a_matrix_beyond_single_precision_gets_an_exact_factor():
    i, j, links, nodes, _, matrix = laplacian(150, 2)
    nodes[0, 0, 0] = matrix[0, 0] = 1e60
    factor = Pattern(150, i, j, 2, "band").factor(links, nodes, rough=True)

    assert np.allclose(matrix @ factor.solve(np.ones(300)), 1)


@pytest.mark.parametrize("count", [0, 1, 500])
@pytest.mark.parametrize("dim", [2, 3])
def test_small_blocks_are_diagonalised_to_rounding(count, dim):
    rng = np.random.default_rng(count)
    roots = rng.normal(size=(count, dim, dim)) * 10.0 ** rng.uniform(-8, 8, (count, 1, dim))
    blocks = (roots * rng.choice([-1.0, 0.0, 1.0], (count, 1, dim))) @ roots.swapaxes(1, 2)
    blocks[1::7] *= np.eye(dim)
    values, vectors = eigh(blocks)
    slack = 1e-14 * np.abs(blocks).max(axis=(1, 2), keepdims=True)

    assert (np.abs(values - np.linalg.eigvalsh(blocks)) <= slack[:, 0]).all()
    assert (np.abs((vectors * values[:, None]) @ vectors.swapaxes(1, 2) - blocks) <= slack).all()
    assert np.allclose(vectors @ vectors.swapaxes(1, 2), np.eye(dim), rtol=0.0, atol=1e-14)
