"""State dicts with the keys and shapes of the authors' checkpoints, at any depth, with seeded values."""

import zlib

import numpy as np
import torch

from eegheads import Trials

FAMILIES = ("labram", "biot", "cbramod")
NAMES = ("C3", "Fp1", "F3", "P3")


def noise(names=NAMES, samples=400, sfreq=200, count=3):
    x = 30 * np.random.default_rng(0).standard_normal((count, len(names), samples))
    return Trials.from_arrays(x, sfreq=sfreq, ch_names=list(names), unit="uV")


def _layers(prefix, shapes):
    """A weight and a bias for each name."""
    weights = {f"{prefix}{name}.weight": shape for name, shape in shapes.items()}
    return weights | {f"{prefix}{name}.bias": shape[:1] for name, shape in shapes.items()}


def _labram(depth):
    shapes = {"cls_token": (1, 1, 200), "pos_embed": (1, 129, 200), "time_embed": (1, 16, 200)}
    stem = {"conv1": (8, 1, 1, 15), "conv2": (8, 8, 1, 3), "conv3": (8, 8, 1, 3)}
    shapes |= _layers("patch_embed.", stem | {f"norm{n}": (8,) for n in (1, 2, 3)}) | _layers("", {"norm": (200,)})
    for block in (f"blocks.{n}." for n in range(depth)):
        shapes |= {block + "gamma_1": (200,), block + "gamma_2": (200,), block + "attn.qkv.weight": (600, 200)}
        shapes |= _layers(block + "attn.", {"q_norm": (20,), "k_norm": (20,), "proj": (200, 200)})
        shapes |= _layers(block, {"norm1": (200,), "norm2": (200,), "mlp.fc1": (800, 200), "mlp.fc2": (200, 800)})
    shapes |= {"mask_token": (1, 1, 200)} | _layers("", {"lm_head": (8192, 200)})
    task = _layers("", {"lm_head": (8192, 200), "projection_head.0": (200, 200)})
    return {f"student.{key}": shape for key, shape in shapes.items()} | task


def _biot(depth):
    shapes = {"index": (18,), "positional_encoding.pe": (1, 1000, 256), "channel_tokens.weight": (18, 256)}
    for block in (f"transformer.layers.layers.{n}." for n in range(depth)):
        shapes |= {f"{block}0.fn.to_{part}.weight": (256, 256) for part in "qkv"}
        shapes |= _layers(block, {"0.norm": (256,), "1.norm": (256,), "0.fn.to_out": (256, 256)})
        shapes |= _layers(block + "1.fn.fn.", {"w1": (1024, 256), "w2": (256, 1024)})
    return shapes | _layers("patch_embedding.", {"projection": (256, 101)})


def _cbramod(depth):
    stem = {0: (25, 1, 1, 49), 3: (25, 25, 1, 3), 6: (25, 25, 1, 3), 1: (25,), 4: (25,), 7: (25,)}
    shapes = {"patch_embedding.mask_encoding": (200,)} | _layers("patch_embedding.proj_in.", stem)
    shapes |= _layers("patch_embedding.", {"positional_encoding.0": (200, 1, 19, 7), "spectral_proj.0": (200, 101)})
    for block in (f"encoder.layers.{n}." for n in range(depth)):
        shapes |= _layers(block, {"norm1": (200,), "norm2": (200,), "linear1": (800, 200), "linear2": (200, 800)})
        for half in (block + "self_attn_s.", block + "self_attn_t."):
            shapes |= {half + "in_proj_weight": (300, 100), half + "in_proj_bias": (300,)}
            shapes |= _layers(half, {"out_proj": (100, 100)})
    return shapes | _layers("", {"proj_out.0": (200, 200)})


def shapes_of(family, depth=1):
    return {"labram": _labram, "biot": _biot, "cbramod": _cbramod}[family](depth)


def seeded(key, shape, seed=0):
    """Every tensor gets values of its own, gains and biases too, so swapping any two changes the output."""
    values = torch.randn(shape, generator=torch.Generator().manual_seed(zlib.crc32(f"{key}{seed}".encode())))
    if not key.endswith("weight"):
        return values / 5
    return 1 + values / 10 if len(shape) == 1 else values / values[0].numel() ** 0.5


def official(family, seed=0):
    """One block deep."""
    return {key: seeded(key, shape, seed) for key, shape in shapes_of(family).items()}


def saved(content, path):
    torch.save(content, path)
    return path
