"""asv's benchmarks. They run in asv's own environment, and on every release.

So they may import nothing but xnrg, its dependencies and JAX, and must skip what a release lacks.
"""
