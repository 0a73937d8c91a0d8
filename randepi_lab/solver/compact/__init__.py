"""A solver for one problem, 3-D TV with a non-negative projector, at the size of a whole volume.

`solve` takes any problem, and its scales and proofs hold dozens of float64 copies of the unknown.
This solver knows its problem in advance, and so needs far less memory.

Read `problem` first, and then `checker`, on which alone every status rests. `iteration` proposes
a volume, `search` proposes a dual point, and `driver` decides when to ask the checker. All of them
work on one slab of the volume, as `slabs` explains. In one process, that slab is the whole. `teams`
is the caller's side of several slabs.
"""
