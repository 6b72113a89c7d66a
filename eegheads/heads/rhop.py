from collections.abc import Callable
from typing import Literal

from torch import Tensor

from eegheads.features import Features, FeatureSpec
from eegheads.geometry import gaussians, spd
from eegheads.geometry.normalization import isice, newton_schulz
from eegheads.geometry.precision import precise, working_dtype
from eegheads.heads.base import HEADS, Centring, Head, Summary, linear_classifier, summarize
from eegheads.layers.regroup import Regroup
from eegheads.utils.options import Depth, Positive, Share

_NORMALIZATIONS: dict[str | None, Callable[[Tensor], Tensor]] = {
    "isice": isice,
    "isqrt-cov": lambda matrix: newton_schulz(matrix, 5)[0],
    "svd-pade": lambda matrix: spd.powm(matrix, 0.5),
    None: lambda matrix: matrix,
}


@HEADS.register("rhop")
class RHOPHead(Head):
    """Riemannian high-order pooling: a Gaussian of Gaussians over time, beside the summary vector."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None = "auto",
        embedding: Literal["quotient", "gaussian"] | None = "quotient",
        riemannian: bool = True,
        normalization: Literal["isice", "isqrt-cov", "svd-pade"] | None = "isice",
        k: Depth = 3,
        k_prime: Depth = 3,
        frechet_iterations: Depth | Literal["converge"] = 1,
        swap_axes: bool = False,
        max_patches: Depth | Literal["auto"] = "auto",
        ridge: Positive = 1e-3,
        unit_trace: bool = False,
        standardize: bool = True,
        dropout: Share = 0.0,
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels)
        # Without the embedding, the first row of the paper's ablation, the summary is all that is left.
        size = self.use_summary(summary if embedding else summary or "mean", otherwise="cls")
        self.embedding, self.riemannian, self.normalization = embedding, riemannian, normalization
        self.k, self.k_prime, self.ridge, self.swap_axes, self.unit_trace = k, k_prime, ridge, swap_axes, unit_trace
        self.iterations = None if frechet_iterations == "converge" else frechet_iterations
        # The descriptor grows as the fourth power of the patches, and would drown a time course in its summary.
        patches = self.settle("max_patches", max_patches, 2 if self.summary == "course" else 10, 10)
        self.regroup = Regroup(spec, max_patches=patches, virtual_rows=True)
        order = self.regroup.spec.patches + k
        order = spd.triangle_size(order) + k_prime if riemannian else order
        size += spd.triangle_size(order) if embedding else 0
        self.use_domain_norm(domain_norm, size)
        self.classifier = linear_classifier(size, num_labels, standardize, dropout)

    def descriptor(self, tokens: Tensor) -> Tensor:
        with precise(self.regroup(tokens)) as grid:
            # For each embedding coordinate the electrodes are samples of one vector over time, or the other way round.
            samples = grid.transpose(2, 3) if self.swap_axes else grid.permute(0, 3, 1, 2)
            blocks, multiples = gaussians.embed_gaussians(samples, self.k, self.ridge, self.embedding == "quotient")
            if self.riemannian:
                location, spread = gaussians.riemannian_gaussian(blocks, multiples, self.k, self.iterations)
                matrix = gaussians.embed_riemannian_gaussian(location, spread, self.k_prime, self.unit_trace)
            else:
                matrix = gaussians.assemble(blocks.mean(1), multiples.mean(1), self.k)
            if self.normalization == "isice":  # it ignores scale and caps its inverses, so it needs no float64
                matrix = (matrix / spd.trace(matrix)).to(working_dtype(tokens))
            return spd.upper_triangle(_NORMALIZATIONS[self.normalization](matrix)).to(working_dtype(tokens))

    def embed(self, features: Features) -> Tensor:
        if not self.embedding:
            return summarize(features, self.summary)
        return self.beside_summary(features, self.descriptor(features.tokens))
