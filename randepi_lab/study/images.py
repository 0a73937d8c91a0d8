"""Test images: a real head CT slice, the Shepp-Logan phantom, a photograph, or a user's file."""

from importlib.resources import files
from pathlib import Path

import numpy as np

from ..support import checks
from ..support.archive import PathLike
from ..support.checks import Array
from .image_files import Picture, read_picture

MAX_SIZE = 2048


def head_ct(size: int = 128) -> Array:
    """Return a real head CT slice as a size x size image in [0, 1], with air at 0.

    The 512 x 512 slice comes with pydicom, so nothing is downloaded.
    """
    path = files("pydicom") / "data" / "test_files" / "J2K_pixelrep_mismatch.dcm"
    return _fit(read_picture(Path(str(path))), size)


def portrait(size: int) -> Array:
    """Return part of scikit-image's astronaut, as size x size x 3 values in [0, 1]."""
    from skimage.data import astronaut
    from skimage.transform import resize

    size = checks.integer("size", size, 2, MAX_SIZE)
    return np.asarray(resize(astronaut()[:256, 100:356], (size, size)))


def load_image(source: PathLike, size: int) -> Array:
    """Return "head", "shepp-logan" or the picture in a file, as a square image in [0, 1]."""
    name = str(source).lower().replace("_", "-")
    if name == "head":
        return head_ct(size)
    if name == "shepp-logan":
        from skimage.data import shepp_logan_phantom

        return _fit(Picture(shepp_logan_phantom()), size)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"image must be 'head', 'shepp-logan' or a file, got {str(source)!r}")
    try:
        picture = read_picture(path)
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(
            f"image {path} cannot be read as DICOM, TIFF, PNG, JPEG or .npy: {error}"
        ) from error
    return _fit(picture, size)


def _fit(picture: Picture, size: int) -> Array:
    """Lift negative values to zero, pad to a square, average by area and scale to [0, 1]."""
    size = checks.integer("size", size, 2, MAX_SIZE)
    image = checks.real_array("image", picture.pixels).squeeze()
    if image.min() == image.max():
        raise ValueError("image is blank: all its pixels are equal")
    image -= min(image.min(), 0)
    spacings = (picture.aspect, 1.0)
    extent = max(length * spacing for length, spacing in zip(image.shape, spacings, strict=True))
    for spacing in spacings:
        # Area averages are differences of the running sum, taken at the new pixels' edges.
        length, side = len(image), extent / spacing
        edges = (np.linspace(0, side, size + 1) - max(side - length, 0) // 2).clip(0, length)
        whole = np.minimum(edges.astype(int), length - 1)
        sums = image.cumsum(axis=0)[whole] - (whole + 1 - edges)[:, None] * image[whole]
        image = np.diff(sums, axis=0).clip(0).T
    return np.ascontiguousarray(image / image.max())
