"""`reconstruct` and `reconstruct_volume`, which join the pipeline to the store, and their results.

All three kinds of job begin in `starting`. A single row then runs in `reconstruct`, a stack in
`stack_run`, and a volume in `volume_run`.
"""
