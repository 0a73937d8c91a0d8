"""Test images: a real head CT slice, the Shepp-Logan phantom, or a user's file."""

import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np

from ..support import checks
from ..support.archive import PathLike
from ..support.checks import Array

MAX_SIZE = 2048
MAX_PIXELS = 1 << 26
_AIR = -1000.0  # Hounsfield units


def head_ct(size: int = 128) -> Array:
    """Return a real head CT slice as a size x size image in [0, 1], with air at 0.

    The 512 x 512 slice comes with pydicom, so nothing is downloaded.
    """
    path = files("pydicom") / "data" / "test_files" / "J2K_pixelrep_mismatch.dcm"
    return _fit(_read_dicom(Path(str(path))), size)


def load_image(source: PathLike, size: int) -> Array:
    """Return "head", "shepp-logan" or the picture in a file, as a square image in [0, 1]."""
    name = str(source).lower().replace("_", "-")
    if name == "head":
        return head_ct(size)
    if name == "shepp-logan":
        from skimage.data import shepp_logan_phantom

        return _fit(shepp_logan_phantom(), size)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"image must be 'head', 'shepp-logan' or a file, got {str(source)!r}")
    readers = {".npy": _read_npy, ".tif": _read_tiff, ".tiff": _read_tiff, ".png": _read_png}
    try:
        picture = readers.get(path.suffix.lower(), _read_dicom)(path)
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(
            f"image {path} cannot be read as DICOM, TIFF, PNG or .npy: {error}"
        ) from error
    return _fit(picture, size)


def _check_shape(shape: tuple[int, ...]) -> None:
    if sum(side > 1 for side in shape) != 2:
        raise ValueError(f"it has shape {shape}, and one two-dimensional slice is needed")
    if np.prod(shape, dtype=float) > MAX_PIXELS:
        raise ValueError(f"it has shape {shape}, more than {MAX_PIXELS} pixels")


def _gray(pixels: Array) -> Array:
    """Reduce colour to luminance, and show black through transparent pixels."""
    from skimage.color import rgb2gray

    gray = rgb2gray(pixels[..., :3]) if pixels.shape[-1] > 2 else pixels[..., 0].astype(float)
    return np.asarray(gray * pixels[..., -1] if pixels.shape[-1] in (2, 4) else gray)


def _read_npy(path: Path) -> Array:
    array = np.lib.format.open_memmap(path, mode="r")
    _check_shape(array.shape)
    return np.asarray(array)


def _read_png(path: Path) -> Array:
    from PIL import Image

    with Image.open(path) as picture:
        _check_shape(picture.size)
        if picture.mode in ("P", "LA", "RGB", "RGBA"):
            return _gray(np.asarray(picture.convert("RGBA")))
        return np.asarray(picture)


def _read_tiff(path: Path) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        _check_shape(tuple(n for n, a in zip(series.shape, series.axes, strict=True) if a != "S"))
        if len(tiff.series) > 1:
            raise ValueError(f"it holds {len(tiff.series)} images, and one slice is needed")
        pixels = series.asarray()
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            return _gray(page.colormap.T[pixels])
        if "S" in series.axes:
            return _gray(np.moveaxis(pixels, series.axes.index("S"), -1))
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            return -pixels.astype(float)
        return pixels


def _read_dicom(path: Path) -> Array:
    import pydicom
    from pydicom.pixels.processing import apply_modality_lut

    dataset = pydicom.dcmread(path)
    _check_shape((int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns))
    with warnings.catch_warnings():  # pydicom warns of header slips that it goes on to mend.
        warnings.simplefilter("ignore", UserWarning)
        pixels = dataset.pixel_array
    if dataset.SamplesPerPixel > 1:
        return _gray(pixels)
    values = apply_modality_lut(pixels, dataset).astype(float)
    if dataset.get("Modality") == "CT":
        return np.asarray(np.maximum(values, _AIR) - _AIR)
    return np.asarray(-values if dataset.PhotometricInterpretation == "MONOCHROME1" else values)


def _fit(picture: Array, size: int) -> Array:
    """Lift negative values to zero, pad to a square, average by area and scale to [0, 1]."""
    size = checks.integer("size", size, 2, MAX_SIZE)
    image = checks.real_array("image", picture).squeeze()
    if image.min() == image.max():
        raise ValueError("image is blank: all its pixels are equal")
    image -= min(image.min(), 0)
    side = max(image.shape)
    for _ in range(2):
        # Area averages are differences of the running sum, taken at the new pixels' edges.
        length = len(image)
        edges = (np.linspace(0, side, size + 1) - (side - length) // 2).clip(0, length)
        whole = np.minimum(edges.astype(int), length - 1)
        sums = image.cumsum(axis=0)[whole] - (whole + 1 - edges)[:, None] * image[whole]
        image = np.diff(sums, axis=0).clip(0).T
    return np.ascontiguousarray(image / image.max())
