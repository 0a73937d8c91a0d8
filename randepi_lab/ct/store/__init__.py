"""The files of a job: its output, the JSON beside it, its lock and its unfinished work.

`store` is the place to start. `job` says what makes two jobs the same, `images` has the formats of
an output, and `old_formats` has all that is known of what earlier releases wrote.
"""
