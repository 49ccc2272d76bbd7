"""Finding the PAN and MS pairs under a folder by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pansharp_lightning.errors import UserError
from pansharp_lightning.rasters.products import sentinel2
from pansharp_lightning.rasters.products.granule import group_of, guide_names
from pansharp_lightning.rasters.products.product import Found
from pansharp_lightning.rasters.products.store import Folder, Store, open_archive
from pansharp_lightning.sensor import Band, Sensor

SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
PAN_WORDS = ("pan", "panchromatic", "panchro")
MS_WORDS = ("ms", "mul", "mss", "mux", "xs", "lrms", "multi", "multispectral")

_ROLES = dict.fromkeys(PAN_WORDS, "PAN") | dict.fromkeys(MS_WORDS, "MS")
_SUFFIXES = (".tif", ".tiff", ".gtiff", ".jp2", ".vrt", ".img", ".ntf", ".nitf", ".png")
_SHARPENED = re.compile(r"pan[-_ ]?sharp|(?<![a-z])ps-(ms|rgb)", re.I)
# Maxar: 14OCT06104512-P2AS_R1C1-054191_01_P001, whose PAN and MS may differ in the time of day.
_MAXAR_TIME = re.compile(r"(?<=\d\d[a-z]{3}\d\d)\d{6}(?=-[pm][123][a-z]{2})", re.I)
_MAXAR_CODE = re.compile(r"(?<![a-z0-9])([pm])(?=[123][a-z]{2}(?![a-z0-9]))", re.I)
# Airbus: IMG_PHR1A_P_201202250025599_ORT_5847-001_R1C1, each in a folder of its own, with its own job number.
_DIMAP = re.compile(r"img_([a-z0-9]+)_(p|ms)_(\d{12})\d*_.*?(r\d+c\d+)?", re.I)


class Listing(NamedTuple):
    """The files of one scene."""

    name: str
    guide: tuple[Path, ...]
    ms: tuple[Path, ...]
    split: str | None = None


def sources(paths: tuple[Path, ...]) -> list[str]:
    """What `rasterio.open` takes for a listing's files, whose paths may lead through a zip."""

    def is_zipped(path: Path) -> bool:
        return any(parent.suffix.lower() == ".zip" and parent.is_file() for parent in path.parents)

    return [f"/vsizip/{path.absolute().as_posix()}" if is_zipped(path) else str(path) for path in paths]


LeftOut = list[tuple[Path, str]]


def find_pairs(root: Path, sensor: Sensor | None) -> tuple[list[Listing], LeftOut]:
    """The pairs under `root`, and each raster that was left out with the reason.

    Two files pair up when their paths are the same but for the words that say PAN or MS. A `sensor` whose
    bands have `file` endings also finds scenes that have a file per band, and one of Sentinel-2's finds its
    products, zipped or not. For those, `root` may be the zip itself.
    """
    folder, files = (root.parent, [root]) if root.is_file() else (root, sorted(files_under(root, ("",))))
    products, left_out, taken = _sentinel2_products(folder, files, sensor)
    pairs, unpaired = pair_up(folder, [path for path in files if path not in taken], sensor)
    pairs, strays = _with_folder_splits(sorted(products + pairs))
    return pairs, sorted(left_out + unpaired + strays)


def pair_up(root: Path, files: list[Path], sensor: Sensor | None) -> tuple[list[Listing], LeftOut]:
    """The pairs among these files under `root`, by their names alone."""
    paths = [path for path in files if path.name.lower().endswith(_SUFFIXES)]
    pairs, left_out = _band_files(root, paths, sensor) if sensor else ([], [])
    taken = {path for pair in pairs for path in pair.guide + pair.ms} | {path for path, _ in left_out}
    groups: dict[tuple[str, ...], dict[str, list[Path]]] = defaultdict(lambda: {"PAN": [], "MS": []})
    for path in paths:
        if path in taken:
            continue
        role, key = _role_and_key(path.relative_to(root))
        if role is not None:
            groups[key][role].append(path)
        elif re.search(r"(?<![a-z0-9])b\d[\da]?(_\d0m)?$", path.stem, re.I):
            hint = "sensor= must name its sensor"
            left_out.append((path, f"it looks like a single band that is not in use ({hint})"))
        else:
            left_out.append((path, "its name says neither PAN nor MS"))
    for group in groups.values():
        pans, mss = group["PAN"], group["MS"]
        if len(pans) == len(mss) == 1:
            pairs.append(Listing(mss[0].relative_to(root).as_posix(), (pans[0],), (mss[0],)))
        elif pans and mss:
            left_out += [(path, "several files could be its partner: use a CSV list") for path in pans + mss]
        else:
            left_out += [
                (path, f"no {'MS' if pans else 'PAN'} file has a matching name") for path in pans + mss
            ]
    return sorted(pairs), [
        (path, "already sharpened" if _SHARPENED.search(path.name) else why) for path, why in left_out
    ]


def _sentinel2_products(
    root: Path, files: list[Path], sensor: Sensor | None
) -> tuple[list[Listing], LeftOut, set[Path]]:
    """The scenes, those that lack a band, and the files that are spoken for."""
    zips = [path for path in files if path.suffix.lower() == ".zip"]
    if sensor is None or group_of(sensor) is None:
        hint = "it looks like a Sentinel-2 product (sensor=sentinel2 reads those)"
        return [], [(path, hint) for path in zips if re.match(r"S2._MSI", path.name)], set()
    pairs: dict[object, Listing] = {}
    left_out: LeftOut = []
    taken: set[Path] = set()
    for archive in (None, *zips):
        try:
            store = Folder(root, files=files) if archive is None else open_archive(archive)
        except UserError as error:
            left_out.append((archive or root, _reason(error)))
            continue
        for found in sentinel2.find(store):
            taken |= {store.path / name for name in found.names}
            try:
                listing = _granule_listing(root, store, found, sensor)
            except UserError as error:
                left_out.append((store.path / (found.title or ""), _reason(error)))
                continue
            product = next((part for part in listing.ms[0].parts if part.endswith(".SAFE")), None)
            twin = pairs.setdefault((product, listing.ms[0].name) if product else listing.name, listing)
            if twin is not listing:
                left_out.append((archive or store.path / (found.title or ""), f"it repeats {twin.name}"))
    return list(pairs.values()), left_out, taken


def _granule_listing(root: Path, store: Store, found: Found, sensor: Sensor) -> Listing:
    granule = found.open().granule
    assert granule is not None
    every = [band.name for band in sensor.ms]
    names = every if len(granule.present(every)) == len(every) else sensor.band_names
    by_source = {store.source(name): store.path / name for name in found.names}
    guide, ms = (
        tuple(by_source[source] for source in granule.files(bands)) for bands in (guide_names(), names)
    )
    scene = ms[0].with_name(re.sub(r"B\d[\dA](_\d0m)?$", "*", ms[0].stem, flags=re.IGNORECASE))
    return Listing(scene.relative_to(root).as_posix(), guide, ms)


def _reason(error: UserError) -> str:
    return str(error).rstrip(".")


def files_under(root: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    """The files with these endings in any letter case, through links, and without hidden ones."""
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        if real in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__MACOSX")))
        yield from (Path(folder, n) for n in names if n.lower().endswith(suffixes) and not n.startswith("."))


def _role_and_key(relative: Path) -> tuple[str | None, tuple[str, ...]]:
    """PAN or MS, by the last word of the path that says so, and the path's other words."""
    if dimap := _DIMAP.fullmatch(relative.stem):
        satellite, band, minute, tile = (part.lower() for part in dimap.groups(""))
        return "PAN" if band == "p" else "MS", (*relative.parts[:-2], satellite, minute, tile)
    stem = _MAXAR_TIME.sub("", relative.stem)
    stem = _MAXAR_CODE.sub(lambda code: "pan_" if code[1] in "pP" else "ms_", stem)
    text = "/".join([*relative.parts[:-1], stem])
    for pattern in (r"[^\W\d_]+|\d+|/", r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+|/"):  # then as camelCase
        words = [word.lower() for word in re.findall(pattern, text)]
        if roles := [_ROLES[word] for word in words if word in _ROLES]:
            return roles[-1], ("".join(f"{w}." if w.isdigit() else w for w in words if w not in _ROLES),)
    return None, ()


def _band_files(
    root: Path, paths: list[Path], sensor: Sensor
) -> tuple[list[Listing], list[tuple[Path, str]]]:
    endings = {band.file.lower(): band for band in sensor.guide + sensor.ms if band.file}
    scenes: dict[Path, dict[Band, Path]] = defaultdict(dict)
    for path in paths:
        *_, ending = re.split(r"[-_. ]", path.stem)
        if ending.lower() in endings:
            scenes[path.with_name(path.stem.removesuffix(ending) + "*")][endings[ending.lower()]] = path
    pairs, left_out = [], []
    for scene, files in scenes.items():
        if missing := [str(band.file) for band in sensor.guide + sensor.bands if band not in files]:
            left_out += [(path, f"its scene has no file for {', '.join(missing)}") for path in files.values()]
            continue
        ms = sensor.ms if all(band in files for band in sensor.ms) else sensor.bands
        guide_paths, ms_paths = (tuple(files[band] for band in bands) for bands in (sensor.guide, ms))
        pairs.append(Listing(scene.relative_to(root).as_posix(), guide_paths, ms_paths))
    return pairs, left_out


def _with_folder_splits(pairs: list[Listing]) -> tuple[list[Listing], list[tuple[Path, str]]]:
    """Take the splits from folders named for them. A pair in none of them might belong to any: it is left."""

    def split_of(pair: Listing) -> str | None:
        words = re.findall(r"[a-z]+", pair.name.lower().rpartition("/")[0])
        return next((SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES), None)

    placed = [pair._replace(split=split_of(pair)) for pair in pairs]
    splits = {pair.split for pair in placed} - {None}
    if "train" not in splits or len(splits) == 1:
        return pairs, []
    strays = [path for pair in placed if not pair.split for path in pair.guide + pair.ms]
    return [pair for pair in placed if pair.split], [(path, "it is in no split's folder") for path in strays]
