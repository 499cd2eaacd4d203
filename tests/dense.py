"""A plain evaluation of docs/method.md: every pair listed, every 2x2 matrix inverted. It uses nothing of jaxpl."""

import itertools

import numpy as np


def pair_probabilities(data, ids, weights, strata=(), joint="auto"):
    """The n x n matrix of π_jk."""
    n, parent = len(data), [()] * len(data)
    result = np.ones((n, n))
    for stage, (name, weight) in enumerate(zip(ids, weights, strict=True)):
        layer = data[strata[stage]] if stage < len(strata) else [0] * n
        cell = [(*above, stratum) for above, stratum in zip(parent, layer, strict=True)]
        unit = [(*where, label) for where, label in zip(cell, data[name], strict=True)]
        pi = 1 / data[weight].to_numpy()
        drawn = {}
        for j in range(n):
            drawn.setdefault(cell[j], {})[unit[j]] = pi[j]
        simple = joint == "auto" and all(
            np.allclose(list(u.values()), max(u.values()), 1e-6, 0) for u in drawn.values()
        )
        a = np.zeros(n)
        for j in range(n):
            miss, all_miss = 1 - min(pi[j], 1), [1 - min(p, 1) for p in drawn[cell[j]].values()]
            if joint != "independent" and miss > 0:
                a[j] = np.sqrt(miss / (len(all_miss) - 1 + miss)) if simple else miss / np.sqrt(sum(all_miss))
        for j, k in itertools.product(range(n), repeat=2):
            result[j, k] *= pi[j] if unit[j] == unit[k] else pi[j] * pi[k] * (1 - a[j] * a[k] * (cell[j] == cell[k]))
        parent = unit
    return result


def same(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels)).astype(float)


class Dense:
    """`terms` lists (link, Z): an n x n matrix of who shares the term, and its columns.

    `weight` is n x n; pairs that share no term are left out unless `all_pairs`.
    """

    def __init__(self, y, x, terms, weight, all_pairs=False):
        shared = np.any([link != 0 for link, _ in terms], 0) | all_pairs
        self.pairs = np.column_stack(np.nonzero(np.triu(shared, 1)))
        self.sizes = [z.shape[1] for _, z in terms]
        self.w, self.y, self.x = (weight[tuple(self.pairs.T)], np.asarray(y)[self.pairs], np.asarray(x)[self.pairs])
        # The derivative of the n x n covariance matrix in each component, and then in σ².
        slopes = [
            link * (np.outer(z[:, a], z[:, b]) + (a != b) * np.outer(z[:, b], z[:, a]))
            for link, z in terms
            for a in range(z.shape[1])
            for b in range(a, z.shape[1])
        ]
        self.slopes = np.array([*slopes, np.eye(len(y))])[:, self.pairs[:, :, None], self.pairs[:, None, :]]

    def _parts(self, parameters):
        beta, variances = np.split(parameters, [self.x.shape[-1]])
        return self.y - self.x @ beta, np.linalg.inv(np.tensordot(variances, self.slopes, 1))

    def pair_logliks(self, parameters):
        residuals, inverse = self._parts(parameters)
        quadratic = np.einsum("pa,pab,pb->p", residuals, inverse, residuals)
        return -np.log(2 * np.pi) + (np.log(np.linalg.det(inverse)) - quadratic) / 2

    def scores(self, parameters):
        residuals, inverse = self._parts(parameters)
        solved = np.einsum("pab,pb->pa", inverse, residuals)
        variances = np.einsum("pab,mpab->pm", solved[:, :, None] * solved[:, None, :] - inverse, self.slopes) / 2
        return np.hstack([np.einsum("pa,paf->pf", solved, self.x), variances])

    def information(self, parameters, kind):
        if kind == "observed":
            steps = 1e-6 * np.eye(len(parameters))
            return np.array(
                [self.w @ (self.scores(parameters - s) - self.scores(parameters + s)) / 2e-6 for s in steps]
            )
        inverse, p = self._parts(parameters)[1], self.x.shape[-1]
        information, scaled = np.zeros((len(parameters),) * 2), inverse @ self.slopes
        information[:p, :p] = np.einsum("p,paf,pab,pbg->fg", self.w, self.x, inverse, self.x)
        information[p:, p:] = np.einsum("p,mpab,npba->mn", self.w, scaled, scaled) / 2
        return information

    def components(self, theta):
        entries, start = [], 0
        for size in self.sizes:
            upper, place = np.zeros((size, size)), np.triu_indices(size)
            upper[place], start = theta[start : start + len(place[0])], start + len(place[0])
            entries.extend((upper.T @ upper)[place])
        return np.array(entries)

    def profile(self, theta):
        """The deviance, and the parameters with β and σ² at their best."""
        relative = np.append(self.components(theta), 1)
        inverse = np.linalg.inv(np.tensordot(relative, self.slopes, 1))
        weighted = self.w[:, None, None] * inverse @ self.x
        beta = np.linalg.solve(np.tensordot(weighted, self.x, ((0, 1), (0, 1))), np.tensordot(self.y, weighted, 2))
        residuals, count = self.y - self.x @ beta, 2 * self.w.sum()
        sigma2 = self.w @ np.einsum("pa,pab,pb->p", residuals, inverse, residuals) / count
        return count * np.log(2 * np.pi * sigma2) - self.w @ np.log(np.linalg.det(inverse)), np.append(
            beta, sigma2 * relative
        )

    def psu_totals(self, parameters, psu):
        scores, members = self.w[:, None] * self.scores(parameters), np.asarray(psu)[self.pairs]
        return np.array([scores[(members == label).any(1)].sum(0) for label in np.unique(psu)])

    def sandwich(self, parameters, psu, stratum, kind="expected"):
        totals, meat = self.psu_totals(parameters, psu), 0
        strata = np.asarray(stratum)[np.unique(psu, return_index=True)[1]]
        for label in np.unique(strata):
            meat += np.cov(totals[strata == label].T) * (strata == label).sum()
        bread = np.linalg.inv(self.information(parameters, kind))
        return bread @ meat @ bread

    def assert_optimal(self, parameters, tolerance=1e-6):
        """Each term's G = ∂d/∂V is positive semi-definite with GV = 0, and the other slopes are 0."""
        slope, start = -self.w @ self.scores(parameters) / self.w.sum(), self.x.shape[-1]
        np.testing.assert_allclose([*slope[:start], slope[-1]], 0, atol=tolerance)
        for size in self.sizes:
            (g, v), place = np.zeros((2, size, size)), np.triu_indices(size)
            g[place], v[place] = (values[start : start + len(place[0])] for values in (slope, parameters))
            g, v, start = (g + g.T) / 2, v + np.triu(v, 1).T, start + len(place[0])
            assert np.linalg.eigvalsh(g).min() > -tolerance
            np.testing.assert_allclose(g @ v, 0, atol=tolerance * (1 + v.max()))


def columns(data, *names):
    return np.column_stack([np.ones(len(data)) if name == 1 else data[name] for name in names])


def of_schools(data, joint="auto"):
    """The model `samples.SLOPES` under `samples.design`."""
    weight = 1 / pair_probabilities(data, ["school", "pupil"], ["w1", "w2"], ["stratum"], joint)
    return Dense(data["y"], columns(data, 1, "x", "z"), [(same(data["school"]), columns(data, 1, "z"))], weight)
