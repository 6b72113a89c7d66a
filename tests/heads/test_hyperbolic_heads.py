"""The hyperbolic parts against plain float64 readings of their formulas, in which points carry a time coordinate."""

import math

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from eegheads import AutoBackbone, AutoHead, Features, FeatureSpec
from eegheads.features import Signal
from eegheads.geometry import lorentz
from eegheads.layers.domains import DomainStandardize, LorentzDomainNorm, domain_mode
from eegheads.layers.lorentz import LorentzBatchNorm

curvatures = pytest.mark.parametrize("c", [1.0, 0.4])


def same(a, b):
    assert_close(a, b, atol=1e-6, rtol=1e-5)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def inner(a, b):
    return (a[..., 1:] * b[..., 1:]).sum(-1, keepdim=True) - a[..., :1] * b[..., :1]


class Plain:
    def __init__(self, c):
        self.c = c

    def lift(self, s):
        return torch.cat([(s.square().sum(-1, keepdim=True) + 1 / self.c).sqrt(), s], -1)

    def origin(self, like):
        return self.lift(0 * like[..., 1:])

    def distance(self, p, q):
        return torch.acosh((-self.c * inner(p, q)).clamp_min(1)) / self.c**0.5

    def chords(self, p, q):
        return -2 / self.c - 2 * inner(p.unsqueeze(-2), q.unsqueeze(-3))[..., 0]

    def exp(self, p, v):
        angle = (self.c * inner(v, v)).clamp_min(1e-30).sqrt()
        return angle.cosh() * p + angle.sinh() / angle * v

    def log(self, p, q):
        beta = (-self.c * inner(p, q)).clamp_min(1 + 1e-12)
        return beta.acosh() / (beta**2 - 1).sqrt() * (q - beta * p)

    def transport(self, p, q, v):
        return v + self.c * inner(q, v) / (1 - self.c * inner(p, q)) * (p + q)

    def project(self, u):
        return u / (-self.c * inner(u, u)).sqrt()

    def moments(self, points):
        mean = points[0]
        for _ in range(200):
            beta = (-self.c * inner(points, mean)).clamp_min(1 + 1e-12)
            mean = self.project((beta.acosh() / (beta**2 - 1).sqrt() * points).sum(0))
        return mean, self.distance(points, mean).square().mean()

    def normalize(self, points, mean, variance):
        origin, inverse = self.origin(mean), self.lift(-mean[1:])
        centred = self.exp(inverse, self.transport(origin, inverse, self.log(origin, points)))
        return self.exp(origin, self.log(origin, centred) / (variance + 1e-5).sqrt())

    def rescale(self, p):
        limit, d = 0.6 * math.acosh(1 / 2.4e-7), self.distance(p, self.origin(p)).clamp_min(1e-12)
        rho = (limit * torch.tanh(math.atanh(0.99) / (3 * limit) * d) * self.c**0.5).clamp_max(limit)
        return self.lift(p[..., 1:] * rho.sinh() / (d * self.c**0.5).sinh())

    def hmlr(self, p, planes):
        z, a, root = planes.normals, planes.offsets, self.c**0.5
        alpha = (root * a).cosh() * (p[:, 1:] @ z.T) - (root * a).sinh() * z.norm(dim=1) * p[:, :1]
        return z.norm(dim=1) / root * torch.asinh(root * alpha / z.norm(dim=1))


def head_and_tokens(name, shape, **options):
    return AutoHead.create(name, FeatureSpec(*shape), 3, **options).double().eval(), normal(6, *shape)


@curvatures
def test_hmlr(c):
    (head, x), H = head_and_tokens("hmlr", (2, 3, 5), curvature=c, standardize=False), Plain(c)
    same(head(Features.from_tokens(x)), H.hmlr(H.lift(x.mean((1, 2))), head.classifier[1]))


@curvatures
@pytest.mark.parametrize("learn", [False, True])
def test_prototype(c, learn):
    head, x = head_and_tokens("prototype", (2, 3, 5), curvature=c, standardize=False, learn_prototypes=learn)
    H, (_, linear, prototypes) = Plain(c), head.classifier
    same(head(Features.from_tokens(x)), -H.chords(H.lift(x.mean((1, 2)) @ linear.weight.T), H.lift(prototypes.points)))
    assert prototypes.points.requires_grad == learn


@curvatures
def test_lorentz_attention(c):
    head, x = head_and_tokens("lorentz-attention", (3, 4, 5), curvature=c, projection=7, start=0.8)
    H, features = Plain(c), Features.from_tokens(x)
    q, k, v = (H.lift(x @ layer.weight.T) for layer in (head.query, head.key, head.value))
    weights = torch.softmax(-H.chords(q, k) / 5**0.5, -1)
    windows = H.lift(H.project(weights @ v)[..., 1:] @ head.output.weight.T)
    joined = H.rescale(H.lift(H.project(windows.mean(1))[..., 1:].flatten(1)))
    point = H.lift(joined[:, 1:] @ head.projection.weight.T)
    same(head.attention(features), weights)
    same(head.embed(features), point[:, 1:])
    same(head(features), -H.chords(point, H.lift(head.classifier.points)))
    assert not head.projection.weight.requires_grad
    assert not head.classifier.points.requires_grad


@curvatures
def test_heegnet(c):
    (head, x), H = head_and_tokens("heegnet", (1, 19, 5), curvature=c, size=4), Plain(c)
    points = H.lift(H.lift(F.normalize(x[:, 0], dim=-1)) @ head.pointwise.weight.T)
    for own in (slice(0, 2), slice(2, 6)):
        points[own] = H.normalize(points[own], *H.moments(points[own].flatten(0, 1)))
    pooled = H.project(H.lift(F.elu(points[:, :16, 1:])).unflatten(1, (2, 8)).mean(2))
    expected = H.hmlr(H.lift(pooled[..., 1:].flatten(1)), head.classifier)
    features = Features(x.mean((1, 2)), x, domains=list("aabbbb"))
    with domain_mode(head, "fit"):
        same(head(features), expected)
    same(head(features), expected)
    same(head.train()(features), expected)  # a domain's first batch sets its moments


@curvatures
@pytest.mark.parametrize("max_pool", ["distance", "coordinate"])
def test_lorentz_inception(c, max_pool):
    signal, H, x = Signal(sfreq=100, ch_names=("C3", "Cz", "C4"), n_times=30), Plain(c), normal(2, 3, 30)
    options = {"windows": 3, "filters": 3, "curvature": c, "start": 0.3, "max_pool": max_pool}
    net = AutoBackbone.create("lorentz-inception", signal, **options).double().eval()

    def convolve(s, layer):
        return F.conv1d(s.mT, layer.weight, padding=layer.weight.shape[-1] // 2).mT

    def block(s, pooled, part):
        paths = [convolve(convolve(s, part.bottleneck), branch) for branch in part.branches]
        paths.append(convolve(H.rescale(pooled)[..., 1:], part.pooled))
        return H.rescale(H.lift(torch.cat(paths, -1)))[..., 1:]

    tokens = net(x).tokens
    assert tokens.shape == (2, 3, 11, 12)
    for window, start in enumerate((0, 10, 20)):
        s = net.processor(x).mT[:, start : start + 11]
        around = torch.stack([H.lift(F.pad(s, (0, 0, 1, 1)))[:, i : i + 11] for i in range(3)])
        peak = around.take_along_dim(around[..., :1].argmax(0, keepdim=True), 0)[0]
        if max_pool == "coordinate":
            peak = H.lift(torch.stack([s[:, max(0, i - 1) : i + 2].amax(1) for i in range(11)], 1))
        same(tokens[:, window], F.relu(block(s, H.project(around.mean(0)), net.baseline) - block(s, peak, net.task)))


@curvatures
def test_batch_norm(c):
    layer, H, x = LorentzBatchNorm(3).double(), Plain(c), normal(4, 5, 3) + 1
    layer.centre.data, layer.gain.data = normal(3), torch.tensor(0.6).double()
    mean, centre = H.project(H.project(H.lift(x).mean(1)).mean(0)), H.lift(layer.centre)
    origin = H.origin(mean)
    v = H.transport(mean, origin, H.log(mean, H.lift(x)))
    spread = v.norm(dim=-1).mean()
    same(H.lift(layer(x, torch.tensor(c))), H.exp(centre, H.transport(origin, centre, 0.6 * v / (spread + 1e-5))))
    same(layer.running_spread, 0.9 + 0.1 * spread)
    same(H.lift(layer.running_mean), H.exp(origin, 0.1 * H.log(origin, mean)))


def test_the_domain_norm_keeps_two_running_pairs():
    layer, H, first, second = LorentzDomainNorm(3).double(), Plain(1.0), normal(4, 5, 3), 2 * normal(4, 5, 3) + 1
    layer.momentum, layer.evaluation_momentum = 0.4, 0.1
    (old, old_variance), (new, variance) = (H.moments(H.lift(x).flatten(0, 1)) for x in (first, second))
    layer(first, "a")
    for training, eta in ((True, 0.4), (False, 0.1)):
        moments = H.exp(old, eta * H.log(old, new)), (1 - eta) * old_variance + eta * variance
        same(H.lift(layer.train(training)(second, "a")), H.normalize(H.lift(second), *moments))


def test_updating_one_trial_at_a_time_equals_fitting_all():
    layer, x = DomainStandardize(3, scale=True).double().eval(), 2 * normal(9, 3) + 1
    with domain_mode(layer, "update"):
        for row in x:
            layer(row[None], "a")
    same(layer.domains["mean"][1], x.mean(0))
    same(layer.domains["variance"][1], x.var(0, correction=0))


@pytest.mark.parametrize(
    ("epoch", "expected"), [(1, (1, 0.15)), (46, (0.7487, 0.0922)), (90, (0.2, 0.032)), (100, (0.2, 0.032))]
)
def test_the_momentum_schedule(epoch, expected):
    layer = LorentzDomainNorm(2)
    layer.start_epoch(epoch, 100, 5)
    assert (layer.momentum, layer.evaluation_momentum) == pytest.approx(expected, abs=1e-3)


def test_sliced_wasserstein_follows_its_formula():
    (p, q), v = normal(2, 7, 4), F.normalize(normal(11, 4))
    a, b = ((Plain(1.0).lift(s)[:, :1] - s @ v.T).log().sort(0).values for s in (p, q))
    same(lorentz.sliced_wasserstein(p, q, v, 1.0), (a - b).square().mean())


def test_hhsw_is_small_on_its_reference_and_grows_with_a_shift():
    head, _ = head_and_tokens("heegnet", (1, 8, 4))
    sphere = math.sinh(1) * F.normalize(normal(400, 8))
    shifted = [lorentz.gyro_add(shift * torch.eye(8).double()[0], sphere, 1.0) for shift in (0, 0.5, 1, 2)]
    values = [float(head.discrepancy(points, None)) for points in shifted]
    assert values[0] < 0.005 < values[1] < values[2] < values[3]
    both = head.discrepancy(torch.cat(shifted[2:]), ["a"] * 400 + ["b"] * 400)
    assert float(both) == pytest.approx(values[2] + values[3], rel=0.1)


def test_hhsw_is_weighted_and_only_in_training():
    head, x = head_and_tokens("heegnet", (1, 16, 4), hhsw=0.25)
    head(Features.from_tokens(x))
    assert head.extra_loss() is None
    torch.manual_seed(1)
    embedding = head.train().embed(Features.from_tokens(x))
    torch.manual_seed(1)
    same(head.extra_loss(), 0.25 * head.discrepancy(embedding, None))
