"""What is true of a whole scan, found once and then used for every row.

`calibrate` is the place to start. It reads a `sample` of the rows, and finds the rotation `axis`,
the level that air reads (`beam`) and the `bad_views`. Each is found in the same way. A cheap direct
estimate (`center`, `air`, `bad_views`) proposes a correction, and the correction is kept only if a
`coarse_fit` of an image explains the data better with it. What is stated is tested against
`rivals` on the same fit. The result is in `findings`.

Only `zingers` belong to a single row. `sinograms` defines the terms that all these modules share.
"""
