"""How a maker's frames and angles relate to ours. docs/volumes.md defines our axes."""

from typing import NamedTuple


class Convention(NamedTuple):
    #: The factor on the stated angles, +1 or -1, that gives our sense of rotation.
    sense: int = 1
    #: Whether the frames are mirror images of what is seen from the source.
    mirrored: bool = False


def unsettled(maker: str) -> str:
    """Return the note for a format whose convention no source gives."""
    return (
        f"No source that we know says from which side {maker} frames are seen, so the volume may "
        "be a mirror image. Check it on an object whose handedness you know."
    )
