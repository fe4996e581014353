"""The listings of the papers in plain NumPy, with their own unscaled weights.

Each is a generator of (x, L, estimates). With `fixed`, L stays as given and no trial is tested.
"""

import itertools

import numpy as np
from numpy.linalg import norm


def forward_backward(p, y, L):
    return p.prox(y - p.gradient(y) / L, 1 / L)


def rise(p, x, y):
    return p.f(x) - p.f(y) - p.gradient(y) @ (x - y)


def descends(p, x, y, L):
    return rise(p, x, y) <= L / 2 * norm(x - y) ** 2


def trials(L, decrease, increase, fixed):
    return [L] if fixed else (L * decrease * increase**i for i in itertools.count())


def ista(p, L, fixed, x=None, decrease=0.9, increase=2.0):
    x = p.x0 if x is None else x
    while True:
        for L in trials(L, decrease, increase, fixed):  # noqa: B020
            new = forward_backward(p, x, L)
            if descends(p, new, x, L):
                break
        x = new
        yield x, L, {}


def fista(p, L, fixed, restart=None):
    x, y, t = p.x0, p.x0, 1.0
    while True:
        new, L, _ = next(ista(p, L, fixed, y, decrease=1.0))
        t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
        if {None: False, "gradient": (y - new) @ (new - x) > 0, "function": p.F(new) > p.F(x)}[restart]:
            y, t = new, 1.0
        else:
            y, t = new + (t - 1) / t_next * (new - x), t_next
        x = new
        yield x, L, {}


def acgm(p, L, fixed):
    """Algorithm 2, the form with an estimate sequence. The library has Algorithm 3."""
    x, v, A, gamma, mu = p.x0, p.x0, 0.0, 1.0, p.mu_f + p.mu_h
    while True:
        for M in trials(L, 0.9, 2.0, fixed):
            b = gamma + A * mu
            a = (b + np.sqrt(b * b + 4 * (M - p.mu_f) * A * gamma)) / (2 * (M - p.mu_f))
            gamma_next = gamma + a * mu
            y = (A * gamma_next * x + a * gamma * v) / (A * gamma_next + a * gamma)
            new = forward_backward(p, y, M)
            if descends(p, new, y, M):
                break
        v = (gamma * v + a * (M + p.mu_h) * new - a * (M - p.mu_f) * y) / gamma_next
        x, L, A, gamma = new, M, A + a, gamma_next
        yield x, L, {}


def prox_item(p, L, fixed):
    x, z, A, q = p.x0, p.x0, 0.0, p.mu_f / L
    while True:
        A_next = ((1 + q) * A + 2 * (1 + np.sqrt((1 + A) * (1 + q * A)))) / (1 - q) ** 2
        beta, delta = A / ((1 - q) * A_next), np.sqrt(A_next / (1 + q * A_next))
        y = (1 - beta) * z + beta * x
        u = (1 - q * delta) * z + q * delta * y - delta / L * p.gradient(y)
        z = p.prox(u, delta / L)
        x, A = y - p.gradient(y) / L - (u - z) / delta, A_next
        yield z, L, {"s": 1 / A}


def fista_cp(p, L, fixed):
    """In Chambolle and Pock's variables."""
    x, previous, t, tau, mu = p.x0, p.x0, 0.0, 1 / L, p.mu_f + p.mu_h
    q = tau * mu / (1 + tau * p.mu_h)
    while True:
        t_next = (1 - q * t * t + np.sqrt((1 - q * t * t) ** 2 + 4 * t * t)) / 2
        beta = (t - 1) / t_next * (1 + tau * p.mu_h - t_next * tau * mu) / (1 - tau * p.mu_f)
        x, previous, t = forward_backward(p, x + beta * (x - previous), L), x, t_next
        yield x, L, {}


def fgm(p, L, fixed):
    x, y, low, high = p.x0, p.x0, np.sqrt(p.mu_f + p.mu_h), np.sqrt(L + p.mu_h)
    while True:
        new = forward_backward(p, y, L)
        x, y = new, new + (high - low) / (high + low) * (new - x)
        yield x, L, {}


def sr2_fista(p, L, fixed):
    x, v, s, mu = p.x0, p.x0, None, p.mu_f + p.mu_h
    sigma = mu * min(mu / L, 1) / 4
    m, beta = mu - sigma, p.mu_f - sigma
    while True:
        for M in trials(L, 0.9, 2.0, fixed):
            theta = 1.0 if s is None else np.roots([M - beta, 2 * (s + m), -2 * (s + m)]).max()
            z, w = x + theta * (v - x), m * (1 - theta) / theta
            new = p.prox((M * z + w * x - p.gradient(z)) / (M + w), 1 / (M + w))
            if descends(p, new, z, M):
                break
        x, v, L, s = new, x + (new - x) / theta, M, (M - beta) / 2 if s is None else s * (1 - theta)
        yield x, L, {"s": s}


def amgs(p, L, fixed):
    def gradient(x):
        return p.gradient(x) - p.mu_f * x

    def prox(v, step):
        return p.prox(v / (1 + step * p.mu_f), step / (1 + step * p.mu_f))

    x, v, total, A, mu = p.x0, p.x0, 0.0, 0.0, p.mu_f + p.mu_h
    while True:
        for M in trials(L, 0.9, 2.0, fixed):
            moved, c = M - p.mu_f, 2 * (1 + mu * A)
            a = np.roots([moved, -c, -c * A]).max()
            y = (A * x + a * v) / (A + a)
            new = prox(y - gradient(y) / moved, 1 / moved)
            certificate = moved * (y - new) + gradient(new) - gradient(y)
            if certificate @ (y - new) >= norm(certificate) ** 2 / moved:
                break
        x, L, A, total = new, M, A + a, total + a * gradient(new)
        v = prox(p.x0 - total, A)
        yield x, L, {"s": 1 / A}


def fista_adabt(p, L, fixed, x=None):
    x = p.x0 if x is None else x
    previous, t = x, 1.0
    while True:
        for M in trials(L, 0.95, 1 / 0.8, fixed):
            t_next = (1 + np.sqrt(1 + 4 * M / L * t * t)) / 2
            y = x + (t - 1) / t_next * (x - previous)
            new = forward_backward(p, y, M)
            if descends(p, new, y, M):
                break
        x, previous, t, L = new, x, t_next, M
        yield x, L, {}


def cycles(p, L, rho, inner, between):
    C, x, kappa = 6.38 / np.sqrt(rho), p.x0, np.inf
    n, F = [int(2 * C)], [p.F(x)]
    for j in itertools.count(1):
        steps = list(itertools.islice(inner(x, L), n[-1]))
        yield from steps[:-1]
        x, L, _ = steps[-1]
        F.append(p.F(x))
        if j > 1:
            kappa = min(
                4 / (rho * (n[i - 1] + 1) ** 2) * (F[i - 1] - F[j]) / (F[i] - F[j]) for i in range(1, j)
            )
        n.append(2 * n[-1] if n[-1] <= C / np.sqrt(kappa) else n[-1])
        yield x, L, {"kappa": kappa, "length": n[-1], "restarts": j}
        if between:
            x, L, _ = between(x, L)
            yield x, L, {}


def free_fista(p, L, fixed):
    def between(x, L):
        return next(ista(p, L, fixed, x, decrease=1.0, increase=1 / 0.8))

    return cycles(p, L, 0.8, lambda x, L: fista_adabt(p, L, fixed, x), between)


def restart_fista(p, L, fixed):
    def inner(x, L):
        y = x
        for i in itertools.count(1):
            new = forward_backward(p, y, L)
            x, y = new, new + (i - 1) / (i + 2) * (new - x)
            yield x, L, {}

    return cycles(p, L, 1.0, inner, None)


def greedy_fista(p, L, fixed, safeguard=1.0):
    x, y, gamma, first = p.x0, p.x0, 1.3 / L, None
    while True:
        new = forward_backward(p, y, 1 / gamma)
        first = first or norm(new - x)
        if norm(new - x) > safeguard * first:
            gamma = max(0.96 * gamma, 1 / L)
        x, y = new, new if (y - new) @ (new - x) >= 0 else 2 * new - x
        yield x, L, {"step_factor": gamma * L}


def rada_fista(p, L, fixed):
    x, y, t, r, restarts = p.x0, p.x0, 1.0, 4.0, 0
    while True:
        new, t_next = forward_backward(p, y, L), (0.5 + np.sqrt(0.5 + r * t * t)) / 2
        a, t = min(1, (t - 1) / t_next), t_next
        if (y - new) @ (new - x) >= 0:
            restarts += 1
            if restarts == 4:
                xi = ((4 + a) / 5) ** (1 / 30)
            if restarts >= 4:
                r *= xi
                if r < 3.99:
                    t = max(t, 2 * (1 + np.sqrt(r / 4 + (4 - r) / 2)) / (4 - r))
            a = 0
        x, y = new, new + a * (new - x)
        yield x, L, {"r": r, "t": t, "restarts": restarts}


def sfista(p, L, fixed, z, mu, epsilon, chi):
    """Section 2.1, in the paper's letters. It returns (ξ, L) once the certificate is within `epsilon(y)`."""
    while True:
        x, y, best, A, tau = z, z, z, 0.0, 1.0
        while True:
            for L in trials(L, 1.0, 1.25, fixed):  # noqa: B020
                a = (tau + np.sqrt(tau * tau + 4 * tau * A * L)) / (2 * L)
                anchor = (A * y + a * x) / (A + a)
                new = forward_backward(p, anchor, L)
                if descends(p, new, anchor, (1 - chi) * L / 2):
                    break
            y = new
            mu = mu or 4 * rise(p, y, anchor) / ((1 - chi) * norm(y - anchor) ** 2)
            best = y if p.F(y) <= p.F(best) else best
            s = L * (anchor - y)
            x = (mu * a * y / 2 + tau * x - a * s) / (tau + a * mu / 2)
            A, tau = A + a, tau + a * mu / 2
            if norm(best - z) ** 2 < chi * A * L * norm(y - anchor) ** 2:
                break
            v = p.gradient(y) - p.gradient(anchor) + s
            if norm(v) <= epsilon(y, v):
                yield y, L, {}
                return best, L
            yield y, L, {"mu": mu}
        z, mu = best, 0.1 * mu
        yield y, L, {"mu": mu}
        L *= 1 if fixed else 0.4


def rpf_sfista(p, L, fixed, chi=0.001):
    return sfista(p, 2 * L / (1 - chi) if fixed else L, fixed, p.x0, None, lambda y, v: 0, chi)


def a_reg(p, L, fixed, initial_delta, boost, epsilon=None, chi=0.001):
    center, delta = p.x0, initial_delta
    L = 2 * (L + delta) / (1 - chi) if fixed else L

    def enough(y, u):
        return (epsilon or norm(u + delta * (center - y))) / 6

    regularised = p._replace(
        f=lambda x: p.f(x) + delta / 2 * norm(x - center) ** 2,
        gradient=lambda x: p.gradient(x) + delta * (x - center),
    )
    while True:
        center, L = yield from sfista(regularised, L, fixed, center, boost * delta, enough, chi)
        delta, L = delta / 2, L if fixed else 0.4 * L
