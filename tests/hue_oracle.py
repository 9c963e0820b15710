"""Pierre et al. 2016 on a whole image, written plainly and sharing no code with the package."""

from math import comb

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

_UP = Polynomial([0.5, 0.5])
SIGN = sum(np.sign(2 * k / 9 - 1) * comb(9, k) * _UP**k * (1 - _UP) ** (9 - k) for k in range(10))
ABSOLUTE = SIGN.integ()


def gaussian_matrix(n, sigma):
    """w along one axis, mirrored at the edges. Each row sums to 1."""
    return ndimage.gaussian_filter1d(np.eye(n), sigma, axis=0, mode="reflect", truncate=7)


def contrast_by_pairs(intensity, sigma):
    """Eq. 1 as written, for each pixel on average."""
    w = np.kron(*(gaussian_matrix(n, sigma) for n in intensity.shape))
    values = intensity.ravel()
    return (w * ABSOLUTE(values[:, None] - values)).sum() / values.size


class Contrast:
    """The same by convolving powers, as the paper does (after Bertalmío et al. 2007)."""

    def __init__(self, shape, sigma):
        self.down, self.across = (gaussian_matrix(n, sigma) for n in shape)
        self.terms = np.zeros((11, 11))
        for n, coefficient in enumerate(ABSOLUTE.coef):
            for j in range(n + 1):
                self.terms[n - j, j] = coefficient * comb(n, j) * (-1) ** j

    def with_gradient(self, intensity):
        """The measure, and its gradient times the number of pixels."""
        powers = np.cumprod([np.ones_like(intensity), *[intensity - 0.5] * 10], axis=0)
        factors = np.tensordot(self.terms, self.down @ powers @ self.across.T, 1)
        response = (np.arange(1, 11)[:, None, None] * factors[1:] * powers[:-1]).sum(axis=0)
        return (factors * powers).sum(axis=0).mean(), 2 * response

    def __call__(self, intensity):
        return self.with_gradient(intensity)[0]


def gradient(u):
    return np.stack([np.diff(u, axis=a, append=np.take(u, [-1], a)) for a in (0, 1)])


def gradient_transposed(q):
    return -np.diff(q[0], axis=0, prepend=0) - np.diff(q[1], axis=1, prepend=0)


class Model:
    """Eq. 8 with beta = 1 and alpha = 1 / (fidelity C(I0)), where every sum is a mean."""

    def __init__(self, image, contrast, sigma, fidelity, mu, lambda_, variation):
        self.i0 = image.mean(axis=-1)
        lit = self.i0[..., None] > 0
        self.a = np.where(lit, image / np.where(lit, self.i0[..., None], 1), 1)
        self.measure = Contrast(self.i0.shape, sigma)
        original = self.measure(self.i0)
        self.target, self.alpha = contrast * original, 1 / (fidelity * original)
        self.mu, self.lambda_, self.variation = mu, lambda_, variation
        self.alpha_curvature = 12 * contrast / fidelity

    def image(self, x, d):
        return self.a * x + d[..., None]

    def smooth(self, x, d):
        """f."""
        intensity = self.image(x, d).mean(axis=-1)
        drift = ((x - np.roll(x, 1, axis=-1)) ** 2).sum(axis=-1)
        local = self.lambda_ * d**2 + self.mu * drift + (intensity - self.i0) ** 2
        return (local.mean() + self.alpha * (self.measure(intensity) - self.target) ** 2) / 2

    def smooth_gradients(self, x, d):
        """Eqs. 10 and 11, times the number of pixels."""
        intensity = self.image(x, d).mean(axis=-1)
        value, slope = self.measure.with_gradient(intensity)
        push = intensity - self.i0 + self.alpha * (value - self.target) * slope
        drift = 3 * x - x.sum(axis=-1, keepdims=True)
        return self.mu * drift + self.a / 3 * push[..., None], self.lambda_ * d + push

    def variables(self, u):
        """The cheapest x and d that give an image, where no channel of the input is 0."""
        p, q = (v / self.a - (v / self.a).mean(axis=-1, keepdims=True) for v in (u, 1))
        d = 3 * self.mu * (p * q).sum(axis=-1) / (self.lambda_ + 3 * self.mu * (q * q).sum(axis=-1))
        return (u - d[..., None]) / self.a, d

    def energy(self, u):
        assert 0 <= u.min() <= u.max() <= 1
        variation = np.sqrt((gradient(u) ** 2).sum(axis=(0, -1))).mean()
        return self.smooth(*self.variables(u)) + self.variation * variation

    def algorithm_1(self, settled=1e-7):
        """With steps as long as Chambolle and Pock allow, until the image stops moving."""
        norm = 9 * (self.a.max() ** 2 + 3)  # at least |K|^2
        lipschitz = max(3 * self.mu, self.lambda_) + 2 * (1 + self.alpha_curvature)
        sigma = 0.3 * lipschitz / norm
        tau = 1 / (lipschitz + sigma * norm)
        x, d = np.repeat(self.i0[..., None], 3, axis=-1), np.zeros_like(self.i0)
        u = self.image(x, d)
        q1, q2 = np.zeros((2, *u.shape)), np.zeros_like(u)
        for _ in range(100_000):
            fx, fd = self.smooth_gradients(x, d)
            back = gradient_transposed(q1) + q2
            x, d = x - tau * (fx + self.a * back), d - tau * (fd + back.sum(axis=-1))
            before, u = u, self.image(x, d)
            q1 += sigma * gradient(2 * u - before)
            length = np.sqrt((q1**2).sum(axis=(0, -1), keepdims=True))
            q1 *= self.variation / np.maximum(length, self.variation or 1)
            y = q2 / sigma + 2 * u - before
            q2 = sigma * (y - y.clip(0, 1))
            if np.abs(u - before).max() < settled:
                return u.clip(0, 1)
        raise AssertionError("Algorithm 1 did not converge")
