"""The pipeline from a scan to an image.

    Scan -> survey -> pose -> fit -> review

`survey` calibrates the scan from a sample of its rows. `posing` corrects the rows that are wanted,
and chooses their grid. `review` looks for faults in the residual, and gives a `Reconstruction`.

A row is a volume of one slice, and only the fit differs. `rows` fits a row with `solve`, and
`volume` fits a volume with the compact solver. Each begins with a function that runs the stages.
"""
