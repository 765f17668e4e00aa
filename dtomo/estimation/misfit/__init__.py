"""The test of the misfit. A right model explains the data, so what a small solve leaves of them shows what is wrong.

`model` solves a small, smoothed copy of the scan. `suspects` says how each fault would change its projections, and
`fitting` finds those faults whose undoing removes most of the misfit. `search` does that from the best of the
`guesses`, and `proof` judges a mend.
"""
