"""Files as instruments write them, with an asymmetric phantom in a cone beam."""

import struct

import numpy as np
import tifffile

from tests.support import ball_projections, cone_vectors, counts_of

# In millimeters.
TO_AXIS = 12.0
TO_DETECTOR = 30.0
PIXEL = 0.25
VOXEL = 0.1
SHAPE = (32, 48)
TURN = np.arange(60) * 6.0
BALLS = [(0, 0, 0, 1.1, 0.3), (0.9, 0.5, 0.6, 0.35, 1.0), (-0.6, 1.0, -0.5, 0.3, 1.0), (-0.9, -0.4, 0.2, 0.25, 0.8)]


def cone_views(angles=TURN, center=23.5, center_row=15.5):
    """Exact line integrals. The axis's column and the source's row may differ from view to view."""
    sideways = 23.5 - np.reshape(center, (-1, 1))
    upward = 15.5 - np.reshape(center_row, (-1, 1))
    return ball_projections(BALLS, cone_vectors(angles, TO_AXIS, TO_DETECTOR, PIXEL, sideways, upward), SHAPE)


def write_sections(path, sections, changes=(), encoding="cp1252"):
    """`changes` is {(title, name): value}, where None takes a line out."""
    sections = {title: dict(values) for title, values in sections.items()}
    for (title, name), value in dict(changes).items():
        sections.setdefault(title, {})[name] = value
    lines = []
    for title, values in sections.items():
        lines += [f"[{title}]", *(f"{name}={value}" for name, value in values.items() if value is not None)]
    path.write_text("\n".join(lines) + "\n", encoding, newline="\r\n")
    return path


def write_skyscan(folder, views, changes=(), prefix="bone_2um", digits=8):
    for number, image in enumerate(counts_of(views, 57_000, 0)):
        tifffile.imwrite(folder / f"{prefix}{number:0{digits}d}.tif", image)
    for preview in ("_arc.tif", "_pp1.tif", "_rec00000001.tif", "_rec00000002.tif"):
        tifffile.imwrite(folder / f"{prefix}{preview}", np.ones((5, 7), np.uint16))
    sections = {
        "System": {"Scanner": "SkyScan1272", "Camera Pixel Size (um)": 126.0, "Camera X/Y Ratio": 1.002},
        "Acquisition": {
            "Data Directory": "D:\\Résultats\\100%",
            "Filename Prefix": prefix,
            "Number Of Files": f"  {len(views)}",
            "Number Of Rows": f"  {SHAPE[0]}",
            "Number Of Columns": f" {SHAPE[1]}",
            "Camera binning": "2x2",
            "Optical Axis (line)": "  16",
            "Camera to Source (mm)": TO_DETECTOR,
            "Object to Source (mm)": TO_AXIS,
            "Image Pixel Size (um)": 1000 * VOXEL,
            "Reference Intensity": 57_000,
            "Rotation Step (deg)": "6.000",
            "Flat Field Correction": "ON",
            "Rotation Direction": "CC",
            "Scanning Trajectory": "ROUND",
        },
        "Reconstruction": {"Pixel Size (um)": 400, "Angular Step (deg)": 12},
    }
    return write_sections(folder / f"{prefix}.log", sections, changes)


def write_phoenix(folder, views, changes=(), listed_angles=None, name="plug_07"):
    """With the first view again at the end, and with the calibration images that were applied already."""
    for number, image in enumerate(counts_of(np.concatenate([views, views[:1]]), 9000, 0), 1):
        tifffile.imwrite(folder / f"{name}{number:05d}.tif", image)
    for other in ("_bright_90kV_110uA_500ms_1Det", "_Dark_500", "ASO_00012", "ASO_00024"):
        tifffile.imwrite(folder / f"{name}{other}.tif", np.full(SHAPE, 700, np.uint16))
    if listed_angles is not None:
        lines = [f"{k}\t{angle:.3f}\t90\t109\t2024-01-05 10:00:00" for k, angle in enumerate([*listed_angles, 360], 1)]
        (folder / f"{name}.pcp").write_text("\n".join(["datos|x 2", "ImgNr\tRotPos\tU\tI\tTime", *lines]))
    sections = {
        "General": {"SystemName": "v|tome|x µCT"},
        "Geometry": {
            "FDD": TO_DETECTOR,
            "FOD": TO_AXIS,
            "VoxelSizeX": VOXEL,
            "VoxelSizeY": VOXEL,
            "cx": 23.5,
            "cy": 15.5,
        },
        "CT": {"NumberImages": len(views), "StartImg": len(views) + 1, "RotationSector": "360.00000000"},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": SHAPE[1], "DimY": SHAPE[0], "FreeRay": 9000},
        "Detector": {"PixelsizeX": PIXEL / 2, "Binning": 1},
    }
    return write_sections(folder / f"{name}.pca", sections, changes)


def write_xtekct(folder, views, **changes):
    for number, image in enumerate(counts_of(views, 60_000, 0), 1):
        tifffile.imwrite(folder / f"part_{number:04d}.tif", image)
    settings = {
        "Name": "part",
        "SrcToObject": TO_AXIS,
        "SrcToDetector": TO_DETECTOR,
        "DetectorPixelsX": SHAPE[1],
        "DetectorPixelsY": SHAPE[0],
        "DetectorPixelSizeX": PIXEL,
        "Projections": len(views),
        "AngularStep": 6,
        "WhiteLevel": 60_000,
    }
    return write_sections(folder / "part.xtekct", {"XTekCT": settings | changes})


def write_txrm(path, views, changes=(), angles=TURN):
    flat = (20_000 + 100 * np.arange(SHAPE[1])) * np.ones((SHAPE[0], 1))
    count = len(views)
    streams = {
        "ImageInfo/NoOfImages": np.uint32(count),
        "ImageInfo/ImageHeight": np.uint32(SHAPE[0]),
        "ImageInfo/ImageWidth": np.uint32(SHAPE[1]),
        "ImageInfo/DataType": np.uint32(10),
        "ImageInfo/XrayGeometry": np.uint32(1),
        "ImageInfo/PixelSize": np.float32(1000 * VOXEL),
        "ImageInfo/Angles": np.float32(angles),
        "ImageInfo/StoRADistance": np.full(count, -TO_AXIS, np.float32),
        "ImageInfo/DtoRADistance": np.full(count, TO_DETECTOR - TO_AXIS, np.float32),
        "ReferenceData/DataType": np.uint32(5),
        "ReferenceData/Image": np.uint16(flat),
    }
    for number, view in enumerate(views):
        streams[f"ImageData{number // 100 + 1}/Image{number + 1}"] = np.float32(flat * np.exp(-view))
    streams |= dict(changes)
    write_ole(path, {name: values.tobytes() for name, values in streams.items() if values is not None})
    return path


END, FREE, OF_THE_TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
SECTOR, SMALL_SECTOR, SMALLEST_STREAM = 512, 64, 4096


def write_ole(path, streams):
    """A compound file of version 3. Each stream's sectors lie in two runs, with a free sector between them."""
    large, small = {"size": SECTOR, "sectors": [], "next": []}, {"size": SMALL_SECTOR, "sectors": [], "next": []}

    def store(area, content):
        pieces = [
            content[k : k + area["size"]].ljust(area["size"], b"\0") for k in range(0, len(content), area["size"])
        ]
        first = len(area["sectors"])
        for number, piece in enumerate(pieces):
            skips = number == 2 and len(pieces) > 3
            area["next"] += [END if number == len(pieces) - 1 else len(area["next"]) + 1 + skips] + [FREE] * skips
            area["sectors"] += [piece] + [bytes(area["size"])] * skips
        return first if pieces else END

    entries = {"": {"kind": 5, "child": FREE, "right": FREE}}
    for name, content in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            own, parent = "/".join(parts[:depth]), entries["/".join(parts[: depth - 1])]
            if own not in entries:
                entries[own] = {"kind": 1, "child": FREE, "right": parent["child"], "start": 0, "size": 0}
                parent["child"] = len(entries) - 1
        area = small if len(content) < SMALLEST_STREAM else large
        entries[name].update(kind=2, start=store(area, content), size=len(content))
    entries[""].update(start=store(large, b"".join(small["sectors"])), size=SMALL_SECTOR * len(small["sectors"]))
    small_table = np.array(small["next"], "<u4").tobytes()
    small_table_start = store(large, small_table.ljust(-len(small_table) // SECTOR * -SECTOR, b"\xff"))

    directory = b""
    for name, entry in entries.items():
        letters = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        links = entry["kind"], 1, FREE, entry["right"], entry["child"]
        directory += struct.pack("<64sHBBIII36xIQ", letters, len(letters) + 2, *links, entry["start"], entry["size"])
    directory_start = store(large, directory)

    used = len(large["sectors"])
    table_sectors = -(-used // (SECTOR // 4 - 1))
    table = np.array(large["next"] + [OF_THE_TABLE] * table_sectors, "<u4").tobytes()
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    small_table_sectors = -(-len(small_table) // SECTOR)
    header += struct.pack("<5I", 0, table_sectors, directory_start, 0, SMALLEST_STREAM)
    header += struct.pack("<4I", small_table_start, small_table_sectors, END, 0)
    header += np.arange(used, used + table_sectors, dtype="<u4").tobytes()
    parts = [header.ljust(SECTOR, b"\xff"), *large["sectors"], table.ljust(table_sectors * SECTOR, b"\xff")]
    path.write_bytes(b"".join(parts))


def mdoc_text(tilts, title="Tilt axis angle = 0.0, binning = 1", more=""):
    images = "".join(f"[ZValue = {number}]\nTiltAngle = {tilt}\n{more}\n" for number, tilt in enumerate(tilts))
    return f"PixelSpacing = 5.4\nImageFile = D:\\tilts\\ts.mrc\n\n[T =   {title}]\n\n{images}"


def said(scan, words):
    return any(words in note for note in scan.notes)


def warnings_of(scan):
    return [note for note in scan.notes if note.startswith("Warning")]


def values_of(scan):
    """Its line integrals, read without Dask."""
    views, rows, _ = scan.shape
    return scan.read(slice(0, views), slice(0, rows))
