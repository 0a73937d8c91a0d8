"""Pictures are read as a viewer shows them, or refused by name."""

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image, ImageOps
from pydicom.pixels import set_pixel_data

from randepi_lab.study.images import load_image

PICTURE = np.random.default_rng(0).integers(1, 256, (12, 12), dtype=np.uint8)
COLOUR = Image.fromarray(PICTURE).convert("RGB")


def dicom(path, pixels, photometric="MONOCHROME2", **attributes):
    dataset = pydicom.examples.ct
    del dataset.PixelPaddingValue, dataset.RescaleIntercept, dataset.RescaleSlope
    set_pixel_data(dataset, pixels, photometric, 8 * pixels.itemsize)
    dataset.update(attributes)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    pydicom.dcmwrite(path, dataset, implicit_vr=True, little_endian=True)


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return [dataset]


def palette(path):
    ramp = (np.arange(255, -1, -1) * 257).astype("<u2").tobytes()
    tables = {}
    for colour in ("Red", "Green", "Blue"):
        tables[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        tables[f"{colour}PaletteColorLookupTableData"] = ramp
    dicom(path, 255 - PICTURE, "PALETTE COLOR", Modality="US", **tables)


RESCALE = item(PixelValueTransformationSequence=item(RescaleIntercept=-1100, RescaleSlope=1))
FORMS = {
    "ycbcr": lambda p: COLOUR.convert("YCbCr").save(p, "TIFF"),
    "cmyk": lambda p: COLOUR.convert("CMYK").save(p, "TIFF", compression="tiff_lzw"),
    "16-bit colour": lambda p: p.write_bytes(
        imagecodecs.png_encode(np.dstack([PICTURE] * 3).astype("u2"))
    ),
    "tall pixels": lambda p: tifffile.imwrite(p, PICTURE.repeat(2, 1), resolution=(2, 1)),
    "enhanced": lambda p: dicom(
        p, PICTURE + np.uint16(100), SharedFunctionalGroupsSequence=RESCALE
    ),
    "wide pixels": lambda p: dicom(p, PICTURE.repeat(3, 0), Modality="MR", PixelSpacing=[0.5, 1.5]),
    "palette": palette,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_image(name, tmp_path):
    FORMS[name](tmp_path / "picture")
    assert load_image(tmp_path / "picture", 12) == pytest.approx(PICTURE / PICTURE.max(), abs=0.005)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_as_pillow_applies_it(orientation, suffix, tmp_path):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    Image.fromarray(PICTURE).save(path, exif=exif)
    with Image.open(path) as picture:
        upright = np.asarray(ImageOps.exif_transpose(picture))
    assert load_image(path, 12) == pytest.approx(upright / upright.max())


def test_dicom_padding_is_empty(tmp_path):
    outside = np.eye(12, dtype=bool)
    pixels = np.where(outside, -2000, PICTURE.astype("i2"))
    dicom(tmp_path / "a.dcm", pixels, Modality="MR")
    dataset = pydicom.dcmread(tmp_path / "a.dcm")
    dataset.add_new("PixelPaddingValue", "SS", -2000)
    dataset.save_as(tmp_path / "a.dcm")
    assert load_image(tmp_path / "a.dcm", 12) == pytest.approx(pixels.clip(0) / pixels.max())


def test_other_colours_are_refused_by_name(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.asarray(COLOUR), photometric="cielab")
    with pytest.raises(ValueError, match="CIELAB"):
        load_image(tmp_path / "a.tif", 12)
