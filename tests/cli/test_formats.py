"""With weight 0, denoising changes nothing, so each file must come back as it went in."""

import shutil
import struct
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import PIL
import pydicom
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image, ImageOps, PngImagePlugin

from tests.cli.support import pixels, report, run
from torch_alpdsn import operators as op
from torch_alpdsn.io import tiff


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
    found = read(round_trip(tmp_path / f"a{suffix}"))
    assert (found.shape, found.dtype) == (array.shape, array.dtype)
    np.testing.assert_allclose(found, array, rtol=1e-6)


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


def test_a_link_leads_to_the_data_and_not_to_the_flat_field(tmp_path):
    data, scan = pixels(6, 7, dtype=np.uint16), tmp_path / "scan.nxs"
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["frames"] = data
    with h5py.File(scan, "w") as file:
        file["entry/flat/data"], file["entry/loop"] = 0 * data, h5py.SoftLink("/entry")
        file["entry/data/data"] = h5py.ExternalLink("raw.h5", "frames")
        file["entry/data"].attrs["NX_class"] = "NXdata"
    with h5py.File(round_trip(scan)) as file:
        np.testing.assert_array_equal(file["entry/data/data"], data)
    assert run("denoise", scan, "-o", tmp_path / "raw.h5") == 2
    (tmp_path / "raw.h5").unlink()
    assert run("denoise", scan, "-o", tmp_path / "again") == 1
    assert "raw.h5, which is missing" in report(tmp_path / "again")[0]["message"]


def test_a_virtual_dataset_is_read_only_if_its_parts_are_there(tmp_path):
    data, layout = pixels(6, 7), h5py.VirtualLayout((6, 7), np.uint8)
    write_h5(tmp_path / "part.h5", data)
    layout[:] = h5py.VirtualSource("part.h5", "scan/pixels", (6, 7))
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("scan/pixels", layout).attrs["units"] = "counts"
    with h5py.File(round_trip(tmp_path / "whole.h5")) as file:
        np.testing.assert_array_equal(file["scan/pixels"], data)
        assert file["scan/pixels"].attrs["units"] == "counts"
    (tmp_path / "part.h5").unlink()
    assert run("denoise", tmp_path / "whole.h5", "-o", tmp_path / "again") == 1


@pytest.mark.parametrize("options", [{}, {"imagej": True}])
def test_images_without_a_page_of_their_own(tmp_path, options):
    stack = pixels(4, 6, 7)
    tifffile.imwrite(tmp_path / "t.tif", stack, truncate=True, photometric="minisblack", **options)
    np.testing.assert_array_equal(tifffile.imread(round_trip(tmp_path / "t.tif")), stack)


def test_hyperstacks_keep_their_axes_and_calibration(tmp_path):
    stack, axes = pixels(2, 3, 2, 6, 7, dtype=np.uint16), {"axes": "TZCYX"}
    scale = {"spacing": 0.5, "unit": "um", "finterval": 2}
    tifffile.imwrite(
        tmp_path / "j.tif", stack, imagej=True, resolution=(8, 4), metadata=axes | scale
    )
    with tifffile.TiffFile(round_trip(tmp_path / "j.tif", None, "--volume")) as file:
        assert file.series[0].axes == "TZCYX" and file.pages[0].resolution == (8, 4)
        assert scale.items() <= file.imagej_metadata.items()
        np.testing.assert_array_equal(file.asarray(), stack)
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.4}
    names = {"Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(tmp_path / "o.ome.tif", stack, metadata=axes | sizes | names)
    with tifffile.TiffFile(round_trip(tmp_path / "o.ome.tif")) as file:
        found = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert {key: found[key] for key in sizes} == pytest.approx(sizes)
        assert file.series[0].axes == "TZCYX" and found["Channel"][1]["Name"] == "GFP"
        np.testing.assert_array_equal(file.asarray(), stack)


def test_a_georeference_is_kept(tmp_path):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (34735, "H", 4, (1, 1, 0, 0)),
        (34737, "s", 0, "WGS 84|"),
    ]
    tifffile.imwrite(tmp_path / "g.tif", pixels(6, 7), extratags=tags, resolution=(300, 150))
    with tifffile.TiffFile(round_trip(tmp_path / "g.tif")) as file:
        assert [file.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
        assert file.pages[0].resolution == (300, 150)


@pytest.mark.skipif(not tiff._packs(), reason="this imagecodecs cannot write 12 bits")
def test_twelve_bits_stay_twelve(tmp_path):
    values = pixels(6, 8, dtype=np.uint16) // 16
    tifffile.imwrite(tmp_path / "d.tif", values, bitspersample=12)
    with tifffile.TiffFile(round_trip(tmp_path / "d.tif")) as file:
        assert file.pages[0].bitspersample == 12
        np.testing.assert_array_equal(file.asarray(), values)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_its_colour_space_size_and_transparency(tmp_path, dtype):
    values, info = pixels(6, 7, dtype=dtype), PngImagePlugin.PngInfo()
    info.add(b"gAMA", struct.pack(">I", 45455))
    info.add(b"cHRM", struct.pack(">8I", *range(10000, 90000, 10000)))
    options = {"pnginfo": info, "dpi": (300, 200), "transparency": int(values[0, 0])}
    wide = values.astype(np.int32) if dtype == np.uint16 and PIL.__version__ < "10.3" else values
    Image.fromarray(wide).save(tmp_path / "p.png", **options)
    out, given = round_trip(tmp_path / "p.png"), Image.open(tmp_path / "p.png").info
    assert all(Image.open(out).info[key] == given[key] for key in ("gamma", "chromaticity", "dpi"))
    found = imagecodecs.png_decode(out.read_bytes())
    np.testing.assert_array_equal(found[..., 0], values)
    np.testing.assert_array_equal(found[..., 1] == 0, values == values[0, 0])


@pytest.mark.parametrize("name", ["s.im", "/s/im"])
def test_matlab_structs(tmp_path, name):
    values = pixels(6, 7, dtype=np.float64)
    scipy.io.savemat(tmp_path / "s.mat", {"s": {"im": values, "other": 2 * values, "note": "x"}})
    for options in (("--key", name), ()):
        out, source = (
            tmp_path / f"{len(options)}.mat",
            f"{tmp_path}/s.mat" + f":{name}" * (not options),
        )
        assert run("denoise", source, "-o", out, "--weight", 0, *options) == 0
        np.testing.assert_allclose(scipy.io.loadmat(out, simplify_cells=True)["s"]["im"], values)


def test_matlab_7_3_comes_back_as_such(tmp_path):
    values, path = pixels(6, 7, dtype=np.float32), tmp_path / "m.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["im"] = values.T
        file["im"].attrs["MATLAB_class"] = np.bytes_("single")
    assert scipy.io.matlab.matfile_version(round_trip(path))[0] == 2
    with h5py.File(tmp_path / "out" / "m.mat") as file:
        np.testing.assert_allclose(file["im"][()].T, values, rtol=1e-6)
        assert file["im"].attrs["MATLAB_class"] == b"single"


@pytest.mark.parametrize(
    ("name", "twin"),
    [("MR_small_jpeg_ls_lossless", "MR_small"), ("SC_rgb_jpeg_gdcm", "SC_rgb_rle")],
)
def test_compressed_dicom_and_its_spacing(tmp_path, name, twin):
    """The samples ship with pydicom."""
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    expected = pydicom.dcmread(folder / f"{twin}.dcm")
    with tifffile.TiffFile(
        round_trip(shutil.copy(folder / f"{name}.dcm", tmp_path / "c.dcm"), "c.tif")
    ) as file:
        np.testing.assert_array_equal(file.asarray(), expected.pixel_array)
        assert 10 / file.pages[0].resolution[0] == pytest.approx(expected.PixelSpacing[1])


def test_every_file_option_takes_a_name(tmp_path):
    scan = op.Radon(12, np.arange(0, 180, 10.0), 12)
    counts = 900 * np.exp(-scan(torch.full((1, 12, 12), 0.05, dtype=torch.float64))[0].numpy())
    np.savez(tmp_path / "s.npz", raw=counts, white=np.full((2, 12), 900), theta=scan.angles)
    path, out = tmp_path / "s.npz", tmp_path / "o.npy"
    options = "--angles", f"{path}:theta", "--flat", f"{path}:white", "--weight", 0.01
    assert run("ct", f"{path}:raw", "-o", out, *options, "--center-offset", 0) == 0
    np.testing.assert_allclose(np.load(out), 0.05, atol=1e-3)
    assert report(tmp_path)[0]["input"].endswith("s.npz:raw")
