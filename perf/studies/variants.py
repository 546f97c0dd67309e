"""DILATE beside its tangled forms (NeurIPS table 3) and its divergence (TPAMI appendix D.4)."""

from .tasks import case

# The paper gives neither its band nor its weights. A step is off by at most 3.
_VARIANTS = {
    "DILATE": ({}, "1.21 0.13, 23.1 2.44, 14.8 1.29, 4.99, 2.70"),
    "Tangled, weighted": ({"loss": "tangled"}, "1.36 0.107, 20.5 2.49, 17.8 1.72, 5.56, 2.85"),
    "Tangled, band of 3": (
        {"loss": "softdtw", "loss_options": {"band": 3}},
        "1.83 0.163, 21.6 1.74, 19.6 1.72, 5.23, 3.30",
    ),
    "DILATE divergence": ({"loss_options": {"divergence": True}}, "1.36 0.09"),
}


def cases(full):
    return [
        case("Synthetic", "Seq2Seq", name, full, paper, **settings)
        for name, (settings, paper) in _VARIANTS.items()
    ]
