"""The geometries of a scan, and their projectors.

- `interface` defines `Geometry`, which is all that the rest of the package knows about a geometry.
  It also explains how to add one.
- `parallel` and `fan` each hold one geometry, with its exact and its fast kernels.
- `cone` holds the geometry of volumes, and `cone_beam` its public class. Its products are in
  `cone_kernels`, with the help of `stretching` and `vector_code`.
- `footprints` and `cells` hold what those exact and fast kernels have in common.
- `views` turns a geometry and a list of angles into an `Operator` for the solver.
- `geometry` holds the public classes, `ParallelBeam` and `FanBeam`.
"""
