"""What the pipeline does only for a volume. `whole` runs the stages, so read it first."""
