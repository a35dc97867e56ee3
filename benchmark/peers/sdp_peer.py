"""The paper's baseline: the semidefinite relaxation with absolute errors, in CVXPY and SCS."""

from __future__ import annotations

from time import process_time

import cvxpy
import numpy as np
from scipy.sparse import csr_matrix, identity, kron, vstack

from benchmark.peers.contract import Ladder, Network, Solver
from benchmark.peers.scipy_peer import LeastSquares
from canonloc_ros.arrays import Floats


class Relaxation(Solver):
    """Only the time inside SCS counts, not CVXPY's modelling."""

    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        return [[{"eps": 1e-4}]]

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        n, dim = start.shape
        middle, unit = network.anchors.mean(axis=0), float(np.median(network.ranges))
        anchors = np.pad((network.anchors - middle) / unit, ((0, 0), (0, n)))
        points = vstack([identity(dim + n, format="csr")[dim:], csr_matrix(anchors)], format="csr")
        ends, ones = points[network.i] - points[network.j], np.ones((1, dim + n))
        spans = kron(ends, ones, format="csr").multiply(kron(ones, ends, format="csr"))
        gram = cvxpy.Variable((dim + n, dim + n), PSD=True)  # [[I, y'], [y, X]]
        errors = spans @ cvxpy.vec(gram, order="F") - (network.ranges / unit) ** 2
        program = cvxpy.Problem(
            cvxpy.Minimize(cvxpy.norm1(errors)), [gram[:dim, :dim] == np.eye(dim)]
        )
        data, chain, inverse = program.get_problem_data(cvxpy.SCS)
        began = process_time()
        solution = chain.solve_via_data(program, data, solver_opts={"eps": self.options["eps"]})
        seconds = process_time() - began
        program.unpack_results(solution, chain, inverse)
        return middle + unit * gram.value[dim:, :dim], seconds


class Refined(Relaxation):
    """A rough relaxation as the start of a local fit."""

    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        local = LeastSquares.ladders("cold", n)[0][-1]
        return [[local | {"eps": eps} for eps in (1e-1, 1e-2, 1e-3)]]

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        rough, first = super().solve(network, start)
        refined, second = LeastSquares(self.options).solve(network, rough)
        return refined, first + second
