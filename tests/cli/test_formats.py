"""With weight 0, denoising changes nothing, so each file must come back as it went in."""

import h5py
import imagecodecs
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageOps

from tests.cli.support import pixels, report, run


def round_trip(path, name=None, *options):
    out = path.parent / "out"
    assert run("denoise", path, "-o", out, "--weight", 0, "--tol", 1e-9, *options) == 0
    return out / (name or path.name)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("bands", [(), (2,), (3,), (4,)])
def test_png(tmp_path, dtype, bands):
    array, path = pixels(6, 7, *bands, dtype=dtype), tmp_path / "Café au lait.PNG"
    path.write_bytes(imagecodecs.png_encode(array))
    np.testing.assert_array_equal(
        imagecodecs.png_decode(round_trip(path).read_bytes()), array, strict=True
    )


def test_alpha_is_not_restored(tmp_path):
    array = pixels(8, 8, 4)
    Image.fromarray(array).save(tmp_path / "a.png")
    assert run("denoise", tmp_path / "a.png", "-o", tmp_path / "b.png", "--weight", 20) == 0
    out = np.asarray(Image.open(tmp_path / "b.png"))
    np.testing.assert_array_equal(out[..., 3], array[..., 3])
    assert out[:3, :, :3].std() < array[:3, :, :3].std() / 2


@pytest.mark.parametrize(
    ("name", "options"), [("p.png", {}), ("p.png", {"transparency": 0}), ("p.tif", {})]
)
def test_palette(tmp_path, name, options):
    Image.fromarray(pixels(6, 7, 3)).quantize(8).save(tmp_path / name, **options)
    expected = Image.open(tmp_path / name).convert("RGBA" if options else "RGB")
    np.testing.assert_array_equal(Image.open(round_trip(tmp_path / name)), expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("name", "written"), [("r.JPG", "r.png"), ("r.tif", "r.tif")])
def test_exif_rotation(tmp_path, orientation, name, written):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(pixels(6, 9, 3)).save(tmp_path / name, exif=exif)
    out = Image.open(round_trip(tmp_path / name, written))
    np.testing.assert_array_equal(out, ImageOps.exif_transpose(Image.open(tmp_path / name)))
    assert out.getexif().get(0x0112, 1) == 1


@pytest.mark.parametrize("name", ["c.jpg", "c.tif"])
def test_cmyk(tmp_path, name):
    Image.fromarray(pixels(8, 8, 3)).convert("CMYK").save(tmp_path / name)
    out = Image.open(round_trip(tmp_path / name, "c.tif"))
    assert out.mode == "CMYK"
    np.testing.assert_array_equal(out, Image.open(tmp_path / name))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, ">u2", np.float32, np.float64])
def test_multi_page_tiff(tmp_path, dtype):
    pages = [
        pixels(6, 7, dtype=dtype),
        pixels(5, 8, 3, dtype=dtype, seed=1),
        pixels(6, 7, dtype=dtype, seed=2),
    ]
    with tifffile.TiffWriter(tmp_path / "t.TIFF") as file:
        for page in pages:
            file.write(
                page, photometric="rgb" if page.ndim == 3 else "minisblack", compression="lzw"
            )
    with tifffile.TiffFile(round_trip(tmp_path / "t.TIFF")) as file:
        for found, page in zip(file.pages, pages, strict=True):
            assert found.dtype == page.dtype.newbyteorder("=")
            np.testing.assert_allclose(found.asarray(), page, rtol=1e-7)


def write_h5(path, array):
    with h5py.File(path, "w") as file:
        file["scan/pixels"], file["scan/angles"] = array, np.arange(3)


def read_h5(path):
    with h5py.File(path) as file:
        return file["scan/pixels"][()]


CONTAINERS = {
    ".npy": (np.save, np.load),
    ".npz": (
        lambda path, a: np.savez_compressed(path, shot=a, gain=2.0),
        lambda path: np.load(path)["shot"],
    ),
    ".mat": (
        lambda path, a: scipy.io.savemat(path, {"shot": a, "note": "x"}),
        lambda path: scipy.io.loadmat(path)["shot"],
    ),
    ".h5": (write_h5, read_h5),
}


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((6, 7), np.float32),
        ((6, 7, 3), np.uint8),
        ((2, 6, 7), np.int32),
        ((2, 3, 6, 7), np.float64),
        ((6, 7), np.complex64),
    ],
)
def test_arrays(tmp_path, suffix, shape, dtype):
    (write, read), array = CONTAINERS[suffix], pixels(*shape, dtype=dtype)
    write(tmp_path / f"a{suffix}", array)
    np.testing.assert_allclose(
        read(round_trip(tmp_path / f"a{suffix}")), array, rtol=1e-6, strict=True
    )


@pytest.mark.parametrize("name", ["slice.dcm", "IM0001"])
def test_dicom(tmp_path, name):
    dataset, stored = pydicom.Dataset(), pixels(6, 7, dtype=np.uint16) // 16
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.set_pixel_data(stored, "MONOCHROME1", 12)
    dataset.RescaleSlope, dataset.RescaleIntercept = 0.5, -1024
    dataset.save_as(tmp_path / name, enforce_file_format=True)
    with tifffile.TiffFile(round_trip(tmp_path / name, name.split(".")[0] + ".tif")) as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        np.testing.assert_allclose(file.asarray(), stored * 0.5 - 1024, atol=1e-3)


def test_bad_files_are_named_and_skipped(tmp_path, capsys):
    folder = tmp_path / "in"
    folder.mkdir()
    Image.fromarray(pixels(6, 7)).save(folder / "good.png")
    Image.fromarray(pixels(60, 70)).save(folder / "huge.png")
    (folder / "cut.png").write_bytes((folder / "good.png").read_bytes()[:60])
    (folder / "empty.tif").touch()
    (folder / "notes.txt").write_text("no image")
    np.save(folder / "pickled.npy", np.array([{}], dtype=object))
    np.save(folder / "nan.npy", np.full((5, 5), np.nan))
    np.savez(folder / "two.npz", a=np.ones((5, 5)), b=np.ones((5, 5)))
    assert (
        run(
            "denoise", folder, tmp_path / "absent.png", "-o", tmp_path / "out", "--max-pixels", 1000
        )
        == 1
    )
    messages = {
        entry["input"].split("/")[-1]: entry["message"] for entry in report(tmp_path / "out")
    }
    expected = {
        "huge.png": "--max-pixels",
        "cut.png": "cannot be read",
        "empty.tif": "cannot be read",
        "pickled.npy": "Pickled",
        "nan.npy": "NaN",
        "two.npz": "--key",
        "absent.png": "no such file",
    }
    errors = capsys.readouterr().err
    assert all(cause in messages[name] and name in errors for name, cause in expected.items())
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "alpdsn-report.jsonl",
        "good.png",
    ]
    assert run("denoise", folder / "two.npz", "-o", tmp_path / "out", "--key", "b") == 0


def test_a_vast_image_is_refused_from_its_header(tmp_path):
    with (tmp_path / "vast.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    assert run("denoise", tmp_path / "vast.npy", "-o", tmp_path / "out") == 1
    assert "10,000,000,000 pixels" in report(tmp_path / "out")[0]["message"]
