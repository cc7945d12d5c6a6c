"""The joint Gaussian of a linear SDE's states in 120-digit decimals, with none of jaxsde.

It is grown row by row and conditioned sample by sample: x = mean + flat·β + N(0, cov), with a
flat prior on β. Floats are taken at their exact values.
"""

import dataclasses
import decimal
import math
from decimal import Decimal

import numpy as np

decimal.getcontext().prec = 120
ONE, NOTHING = Decimal(1), Decimal("1e-80")
# A diffuse direction that shows less than this share of what it could shows only by rounding.
UNSEEN = Decimal("1e-12")
STEP = Decimal("1e-30")  # of finite differences


def exact(x):
    return np.vectorize(Decimal, [object])(np.asarray(x).astype(object))


def zeros(*shape):
    return np.full(shape, Decimal(0), object)


def eye(n, k=0):
    return exact(np.eye(n, k=k))


def floats(x):
    return np.asarray(x, object).astype(float)


def solve(A, B):
    rows, n = np.hstack([A, B]), len(A)
    for i in range(n):
        best = i + np.argmax(np.abs(rows[i:, i]))
        rows[[i, best]] = rows[[best, i]]
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, n:]


class Flow:
    """exp(F·t) and the covariance that noise of density W builds up in that time."""

    def __init__(self, F, W, units, time):
        norm = np.abs(F * units[None] / units[:, None]).sum(axis=1).max()
        self.step, self.known = 1 / (16 * max(norm, Decimal("1e-6") / time)), {}
        self.terms, A, Q = [], F * self.step, W * self.step
        for power in range(2, 36 + 2 * len(F)):
            self.terms.append(np.stack([A, Q]))
            A, Q = F @ A * (self.step / power), F @ Q * (self.step / power)
            Q = Q + Q.T

    def __call__(self, t):
        if t not in self.known:
            x, doublings, total = t / self.step, 0, 0
            while abs(x) > 1:
                x, doublings = x / 2, doublings + 1
            for term in self.terms[::-1]:
                total = (total + term) * x
            A, Q = total[0] + eye(len(total[0])), total[1]
            for _ in range(doublings):
                A, Q = A @ A, Q + A @ Q @ A.T
            self.known[t] = A, Q
        return self.known[t]

    def stationary(self):
        A, Q = self(self.step)
        while np.abs(A).max() > NOTHING:
            A, Q = A @ A, Q + A @ Q @ A.T
        return Q


@dataclasses.dataclass
class System:
    """Arrays of decimals. `units` and `time` are the natural sizes of the states and of a step."""

    F: np.ndarray
    W: np.ndarray
    H: np.ndarray
    obs_var: np.ndarray
    mean: np.ndarray
    B: np.ndarray
    D: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray
    start: np.ndarray  # of "stationary", "equilibrium", "given" and "diffuse"
    units: np.ndarray
    time: Decimal
    hold: str

    def __post_init__(self):
        d, k = self.B.shape
        self.diffuse = self.start == "diffuse"
        self.stationary = np.isin(self.start, ["stationary", "equilibrium"])
        self.linked = np.linalg.matrix_power((self.F != 0) | np.eye(d, dtype=bool), d)
        F, W = zeros(d + 2 * k, d + 2 * k), zeros(d + 2 * k, d + 2 * k)
        F[:d, :d], F[:d, d : d + k], F[d : d + k, d + k :], W[:d, :d] = (
            self.F,
            self.B,
            eye(k),
            self.W,
        )
        units = np.concatenate([self.units, [ONE] * k, [1 / self.time] * k])
        self.flow = Flow(F, W, units, self.time)

    def step(self, dt):
        """A, Q, and the responses to the inputs at the start of a step and at its end."""
        (d, k), (A, Q) = self.B.shape, self.flow(dt)
        if self.hold == "impulse":
            return A[:d, :d], Q[:d, :d], zeros(d, k), self.B
        later = A[:d, d + k :] / dt if self.hold == "linear" and dt else zeros(d, k)
        return A[:d, :d], Q[:d, :d], A[:d, d : d + k] - later, later

    def flow_of(self, chosen):
        block = np.ix_(chosen, chosen)
        return Flow(self.F[block], self.W[block], self.units[chosen], self.time)

    def first_law(self, u):
        given, rests = self.start == "given", self.start == "equilibrium"
        mean = np.where(rests, Decimal(0), self.initial_mean)
        cov = np.where(np.outer(given, given), self.initial_cov, Decimal(0))
        if rests.any():
            push = (self.F @ mean + self.B @ u * (self.hold != "impulse"))[rests, None]
            mean[rests] = -solve(self.F[np.ix_(rests, rests)], push)[:, 0]
        if self.hold == "impulse":
            mean = mean + self.B @ u
        if self.stationary.any():
            cov[np.ix_(*[self.stationary] * 2)] = self.flow_of(self.stationary).stationary()
        return mean, cov


@dataclasses.dataclass
class Rows:
    """Floats in the order of time: t (n), y and yerr (n, outputs), u (n, inputs)."""

    t: np.ndarray
    y: np.ndarray
    yerr: np.ndarray
    u: np.ndarray
    dt: float | None = None

    def steps(self):
        return np.diff(exact(self.t)) if self.dt is None else [Decimal(self.dt)] * (len(self.t) - 1)


class Joint:
    """All that the samples of `rows` imply, for the states at the rows that are `kept`.

    `draw(mean, sd, output)` replaces each sample that is not missing; sd is inf if it is diffuse.
    """

    def __init__(self, system, rows, kept=(), draw=None, unseen=UNSEEN):
        self.system, self.rows, self.places, self.unseen = system, rows, {}, unseen
        (n, m), d, k = rows.y.shape, len(system.F), system.diffuse.sum()
        u, steps, is_seen = exact(rows.u), rows.steps(), ~np.isnan(rows.y)
        self.mean, self.cov = system.first_law(u[0])
        self.flat, self.open = zeros(d, k), eye(k)
        self.log_likelihood, self.has_density, self.rank = Decimal(0), True, 0
        self.faintest, self.cancellation, self.level = 1.0, 1.0, 0.0
        self.size = 0.0  # of the largest mean of a state, in its natural unit
        self.innovation, self.innovation_var = np.full((2, n, m), np.nan)
        self.filtered, self.paths = [], []
        if k:
            self._place_flat_prior(sum(steps[: is_seen.any(axis=1).argmax()], Decimal(0)))
        self.path, largest, smallest = self.flat.copy(), zeros(d), np.full(m, Decimal("inf"))
        for i in range(n):
            if i:
                A, Q, B, B_next = system.step(steps[i - 1])
                self.mean[:d] = A @ self.mean[:d] + B @ u[i - 1] + B_next @ u[i]
                self.flat[:d], self.path = A @ self.flat[:d], A @ self.path
                self.cov[:d] = A @ self.cov[:d]
                self.cov[:, :d] = self.cov[:, :d] @ A.T
                self.cov[:d, :d] += Q
            self.paths.append(np.abs(self.path))
            for j in np.flatnonzero(is_seen[i]):
                largest = np.maximum(largest, self.cov.diagonal()[:d])
                known = system.mean[j] + system.D[j] @ u[i]
                smallest[j] = min(smallest[j], self._observe(i, j, known, draw))
            self.size = max(self.size, float(np.abs(self.mean[:d] / system.units).max()))
            self.filtered.append(self.moments(eye(d), np.arange(d), [i]))
            if i in kept:
                self.places[i] = len(self.mean) + np.arange(d)
                again = np.r_[: len(self.mean), :d]
                self.mean, self.flat = self.mean[again], self.flat[again]
                self.cov = self.cov[np.ix_(again, again)]
        if self.has_density:
            self.cancellation = float((system.H**2 @ largest / smallest).max())
            self.log_likelihood += self._choice_of_states()

    @property
    def longest_path(self):
        return np.max(self.paths, initial=Decimal(0))

    def _place_flat_prior(self, lead):
        system, diffuse = self.system, self.system.diffuse
        self.flat[diffuse] = np.diag(system.units[diffuse]) + Decimal(0)
        if (system.F[np.ix_(~diffuse, diffuse)] != 0).any():
            self.log_likelihood += system.F.diagonal()[diffuse].sum() * lead
        else:
            self.flat[diffuse] = system.flow_of(diffuse)(-lead)[0] @ self.flat[diffuse]
            if diffuse.sum() > 1 and np.abs(self.flat / system.units[:, None]).max() > 1e40:
                self.faintest = 1e-40  # the slower directions are lost, even in these digits

    def _shown(self, G, index, sizes):
        """How much the open diffuse directions show in G·state, beside how much they could."""
        most = np.abs(G) @ sizes
        shown = np.abs(G @ self.flat[index]).max(axis=1, initial=0)
        return shown / np.where(most > 0, most, ONE)

    def _shown_in_sample(self, h, f):
        """The same for f = h·flat, with each direction on its own scale, however it has decayed."""
        units = self.system.units[:, None]
        # Rounding passes only between states that F links.
        sizes = (self.system.linked[:, :, None] * np.abs(self.path / units)[None]).max(axis=1)
        most = np.abs(h) @ (units * sizes) @ (np.abs(self.open) + NOTHING.sqrt())
        shown = (np.abs(f) / np.where(most > 0, most, ONE)).max(initial=Decimal(0))
        # Half a turn between samples leaves only π's rounding, which an earlier output passes on.
        if shown > UNSEEN and np.abs(f).max() < UNSEEN * (np.abs(h) @ (units * sizes)).max():
            diffuse = np.ix_(self.system.diffuse, self.system.diffuse)
            if np.iscomplex(np.linalg.eigvals(floats(self.system.F[diffuse]))).any():
                self.faintest = min(self.faintest, float(UNSEEN))
        return shown

    def _observe(self, i, j, known, draw):
        h, d = self.system.H[j], len(self.system.F)
        R = self.system.obs_var[j] + Decimal(self.rows.yerr[i, j]) ** 2
        f, Ph, expected = h @ self.flat[:d], self.cov[:, :d] @ h, known + h @ self.mean[:d]
        S, shown = h @ Ph[:d] + R, self._shown_in_sample(h, f)
        is_spent = shown > self.unseen and self.rank < len(self.open)
        if shown > UNSEEN / 100:
            self.faintest = min(self.faintest, float(shown))
        is_fixed = not is_spent and S - NOTHING * (np.abs(h) @ self.system.units) ** 2 <= 0
        if draw:
            sd = np.inf if is_spent else float(max(S, 0)) ** 0.5
            self.rows.y[i, j] = draw(float(expected), sd, j)
        v = Decimal(self.rows.y[i, j]) - expected
        if is_fixed:
            self.has_density = False
        elif is_spent:
            K = self.flat @ f / (f @ f)
            self.mean, self.flat = self.mean + K * v, self.flat - np.outer(K, f)
            self.cov = self.cov + np.outer(K, S * K - Ph) - np.outer(Ph, K)
            self.open, self.rank = self.open - np.outer(f, f / (f @ f)), self.rank + 1
            self.log_likelihood -= (f @ f).ln() / 2
            self.innovation_var[i, j] = np.inf
        else:
            self.mean, self.cov = self.mean + Ph * (v / S), self.cov - np.outer(Ph, Ph / S)
            self.log_likelihood -= (v * v / S + S.ln() + Decimal(math.log(2 * math.pi))) / 2
            self.innovation[i, j], self.innovation_var[i, j] = v, S
            size = abs(known) + np.abs(h) @ np.abs(self.mean[:d]) + abs(expected + v)
            self.level = max(self.level, float(size / S.sqrt()))
            return S
        return Decimal("inf")

    def _choice_of_states(self):
        """From a unit density on what is fixed, in natural units, to one on the states covered."""
        units, left_out = self.system.units[self.system.diffuse], []
        natural, basis, total = self.open, units[:, None] * self.open, Decimal(0)
        projector = zeros(len(units), len(units))
        for _ in range(len(units) - self.rank):
            axis = basis[:, np.argmax(((basis / units[:, None]) ** 2).sum(axis=0))]
            along = np.outer(axis, axis / (axis @ axis))
            projector, basis = projector + along, basis - along @ basis
        for _ in range(len(units) - self.rank):
            left_out.append(i := np.argmax(projector.diagonal()))
            total -= natural[i, i].ln() / 2
            projector, natural = (P - np.outer(P[i], P[i] / P[i, i]) for P in (projector, natural))
        return total + sum(unit.ln() for unit in np.delete(units, left_out))

    def moments(self, G, index, rows):
        """Mean and covariance of G·(these entries), and how much open directions show in it."""
        cov = G @ self.cov[np.ix_(index, index)] @ G.T
        paths = np.vstack([self.paths[row] for row in rows])
        shown = self._shown(G, index, paths.max(axis=1, initial=Decimal(0)))
        # Floats round away a direction that has decayed this far, so it counts as undecided.
        has_decayed = self._shown(G, index, np.tile(self.system.units, len(rows))) < UNSEEN
        if (has_decayed & (shown > UNSEEN)).any():  # and so does what it has passed to other states
            shown = np.where(shown > NOTHING.sqrt(), np.maximum(shown, 1000 * UNSEEN), shown)
        shown = np.where(has_decayed, np.minimum(shown, 1000 * UNSEEN), shown)
        # Nor is a direction fixed because another state has outgrown it.
        shown = np.where(has_decayed, shown, np.maximum(shown, 1000 * UNSEEN))
        # Or because it has decayed beside the others, and shows in full on its own scale.
        own = np.abs(G) @ paths @ (np.abs(self.open) + NOTHING.sqrt())
        is_whole = (2 * np.abs(G @ self.flat[index]) > own).any(axis=1)
        shown = np.where(is_whole, np.maximum(shown, 1000 * UNSEEN), shown)
        return floats(G @ self.mean[index]), floats(cov), floats(shown)

    def at(self, *rows, G=None):
        """`moments` of the states at these kept rows, or of G times them, given all samples."""
        index = np.concatenate([self.places[row] for row in rows])
        return self.moments(eye(len(index)) if G is None else G, index, rows)


def information(systems, rows):
    """Fisher's, from a system and from one for each parameter moved by `STEP`, of complete rows."""
    # One unit for all, or a move of H from 0 would change it.
    size = np.abs(systems[0].H) @ systems[0].units
    size = np.array(
        [Decimal(2.0 ** round(math.log2(x) + 0.123)) if x > 1e-25 else ONE for x in size]
    )
    laws = [_law_of_samples(system, rows, size) for system in systems]
    mean, K, X = laws[0]
    contrasts, X = eye(len(K)), X.copy()
    for _ in range(X.shape[1]):
        if len(X) and np.abs(X).max() > UNSEEN:
            i, j = np.unravel_index(np.argmax(np.abs(X)), X.shape)
            share = X[:, j] / X[i, j]
            X, contrasts = (np.delete(M - np.outer(share, M[i]), i, 0) for M in (X, contrasts))
    P = contrasts.T @ solve(contrasts @ K @ contrasts.T, contrasts)
    slopes = [((other - mean) / STEP, P @ (cov - K) / STEP) for other, cov, _ in laws[1:]]
    return np.array([[(A * B.T).sum() / 2 + a @ P @ b for b, B in slopes] for a, A in slopes])


def _law_of_samples(system, rows, size):
    """Mean, covariance and the diffuse states' design, each output in its natural size."""
    (n, m), u = rows.y.shape, exact(rows.u)
    H, (x, P) = system.H / size[:, None], system.first_law(u[0])
    flat = (np.diag(system.units) + Decimal(0))[:, system.diffuse]
    mean, K, X, across = zeros(n, m), zeros(n * m, n * m), [], zeros(len(x), 0)
    for i, dt in enumerate([Decimal(0), *rows.steps()]):
        A, Q, B, B_next = system.step(dt)
        drive = B @ u[i - 1] + B_next @ u[i] if i else 0  # the first law has any first impulse
        x, P, flat = A @ x + drive, A @ P @ A.T + Q, A @ flat
        across = np.hstack([A @ across, P @ H.T])
        K[i * m : i * m + m, : i * m + m] = H @ across
        mean[i] = H @ x + (system.mean + system.D @ u[i]) / size
        X.append(H @ flat)
    noise = (system.obs_var[None] + exact(rows.yerr) ** 2) / size[None] ** 2
    K = np.where(np.tri(n * m, dtype=bool), K, K.T) + np.diag(noise.ravel())
    return mean.ravel(), K, np.vstack(X)
