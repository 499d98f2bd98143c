"""The paper's equations as slow float64 loops. Nothing here imports brcl."""

import torch


def channel(paths, num_subcarriers, num_rx, num_tx):
    """One link's paths at 30 kHz spacing, between half-wavelength linear arrays along y."""
    f, r, t = (torch.arange(n, dtype=torch.float64) for n in (num_subcarriers, num_rx, num_tx))
    csi = torch.zeros(num_subcarriers, num_rx, num_tx, dtype=torch.complex128)
    for amplitude, phase, delay_s, aod_zen, aod_az, aoa_zen, aoa_az, _ in paths.double():
        gain = amplitude * torch.exp(1j * phase - 2j * torch.pi * 30e3 * f * delay_s)
        rx = torch.exp(1j * torch.pi * r * aoa_zen.sin() * aoa_az.sin())
        tx = torch.exp(1j * torch.pi * t * aod_zen.sin() * aod_az.sin())
        csi += torch.einsum("f,r,t->frt", gain, rx, tx)
    return csi / num_subcarriers**0.5


def grams(csi):
    return [[h.conj().T @ h for h in sample] for sample in csi.to(torch.complex128)]


def distances(csi, data, lambda_g):
    """D_shape and D_BR among ``csi``, with gain statistics from ``data``."""

    def log_gain(x):
        return torch.tensor([[r.trace().real.log() for r in sample] for sample in grams(x)])

    known = log_gain(data)
    mean = known.mean(0)
    gain = (log_gain(csi) - mean) / ((known - mean) ** 2).mean(0).sqrt()
    shape = [[r / r.trace() for r in sample] for sample in grams(csi)]
    n, count = csi.shape[:2]
    d_shape, d_gain = torch.zeros(2, n, n, dtype=torch.float64)
    for i in range(n):
        for j in range(n):
            for f in range(count):
                d_shape[i, j] += ((shape[i][f] - shape[j][f]).abs() ** 2).sum() / count
                d_gain[i, j] += (gain[i, f] - gain[j, f]) ** 2 / count
    return d_shape, d_shape + lambda_g * d_gain


def targets(d, k, tau_p):
    q = torch.zeros_like(d)
    for i in range(len(d)):
        nearest = sorted((j for j in range(len(d)) if j != i), key=lambda j: d[i, j])[:k]
        total = sum(torch.exp(-d[i, j] / tau_p) for j in nearest)
        for j in nearest:
            q[i, j] = torch.exp(-d[i, j] / tau_p) / total
    return q


def _weight(a, b, tau_z):
    return torch.exp(a @ b / (a.norm() * b.norm()) / tau_z)


def losses(z1, z2, q, tau_z):
    """L_inst and L_rel."""
    n, instance, relational = len(z1), 0, 0
    for own, other in ((z1.double(), z2.double()), (z2.double(), z1.double())):
        for i in range(n):
            w = [_weight(own[i], other[j], tau_z) for j in range(n)]
            instance = instance - torch.log(w[i] / sum(w)) / (2 * n)
            rest = sum(w[j] for j in range(n) if j != i)
            for j in range(n):
                if j != i:
                    relational = relational - q[i, j] * torch.log(w[j] / rest) / (2 * n)
    return instance, relational


def nt_xent(z1, z2, tau_z):
    z, n, total = torch.cat([z1, z2]).double(), len(z1), 0
    for i in range(2 * n):
        rest = sum(_weight(z[i], z[j], tau_z) for j in range(2 * n) if j != i)
        total = total - torch.log(_weight(z[i], z[(i + n) % (2 * n)], tau_z) / rest)
    return total / (2 * n)


def charting(u, d):
    pairs = [(i, j) for i in range(len(u)) for j in range(len(u)) if i != j]
    b = max(min(d[i, j] for i, j in pairs), 1e-3)  # the 1% quantile of under 100 pairs
    terms = [((u[i] - u[j]).double().norm() - d[i, j]) ** 2 / (d[i, j] + b) for i, j in pairs]
    return sum(terms) / len(terms)


def rzf_sum_rate(channels, snr):
    """``channels`` is (users, subcarriers, tx)."""
    users, total = len(channels), 0.0
    for h in channels.to(torch.complex128).unbind(1):
        w = h.conj().T @ torch.linalg.inv(h @ h.conj().T + users / snr * torch.eye(users))
        power = (h @ (w / w.norm(dim=0))).abs() ** 2 * snr / users
        for k in range(users):
            total += torch.log2(1 + power[k, k] / (1 + power[k].sum() - power[k, k]))
    return total / channels.shape[1]
