"""The papers' experiments, through the public API. docs/results.md has their tables."""

from . import alnet, architectures, losses, peaks, samples, scenarios, sweeps, variants

STUDIES = {
    module.__name__.rpartition(".")[2]: module
    for module in (losses, variants, sweeps, architectures, scenarios, samples, alnet, peaks)
}
"""Each has `cases(full)`, and perhaps `plot(results, path)`."""
