"""SciPy's `least_squares`, with an analytic Jacobian on a pattern that is made beforehand."""

from __future__ import annotations

from time import process_time

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_matrix

from benchmark.peers.contract import SEQUENCES, Ladder, Network, Solver, efforts
from canonloc_ros.arrays import Floats


class LeastSquares(Solver):
    @staticmethod
    def ladders(task: str, n: int) -> list[Ladder]:
        if n <= 50:
            return efforts(task, [{"linear": "exact"}])
        inner = (100, 400, 25) if task in SEQUENCES else (100,)
        return efforts(task, [{"linear": "lsmr", "inner": count} for count in inner], n > 500)

    def solve(self, network: Network, start: Floats) -> tuple[Floats, float]:
        options, dim = self.options, start.shape[1]
        columns = np.column_stack([network.i, network.j]).repeat(dim, axis=1) * dim
        columns += np.tile(np.arange(dim), 2)
        free = columns < start.size
        pattern = columns[free], np.append(0, np.cumsum(free.sum(axis=1)))
        dense = options["linear"] == "exact"

        def spans(x: Floats) -> tuple[Floats, Floats]:
            points = np.concatenate([x.reshape(-1, dim), network.anchors])
            u = points.take(network.i, axis=0) - points.take(network.j, axis=0)
            return u, np.sqrt(np.einsum("ed,ed->e", u, u) + 1e-300)

        def jacobian(x: Floats) -> csr_matrix | Floats:
            u, lengths = spans(x)
            u /= (lengths * network.sigmas)[:, None]
            matrix = csr_matrix((np.hstack([u, -u])[free], *pattern), shape=(len(u), x.size))
            return matrix.toarray() if dense else matrix

        began = process_time()
        result = least_squares(
            lambda x: (spans(x)[1] - network.ranges) / network.sigmas,
            start.ravel(),
            jacobian,
            x_scale=1.0 if dense else "jac",
            ftol=options["tolerance"],
            max_nfev=options["cap"] + 1,
            loss="cauchy" if "cauchy" in options else "linear",
            f_scale=options.get("cauchy", 1.0),
            tr_solver=options["linear"],
            tr_options={} if dense else {"maxiter": options["inner"]},
        )
        return result.x.reshape(start.shape), process_time() - began
