"""Opens SigMF recordings, collections and archives as lists of streams."""

import itertools
import json
import shutil
import tarfile
import tempfile
import warnings
import weakref
from pathlib import Path

import sigmf
from sigmf.sigmffile import dtype_info, get_sigmf_filenames

from sionna_ddsp._text import decode_text
from sionna_ddsp.nr.grants import prefix_errors
from sionna_ddsp.settings import units

MAX_METADATA_BYTES = 50_000_000
_WIDE_TYPES = ("cf32", "cf64", "ci32", "ci16", "cu32", "cu16")
DATATYPES = [*(f"{kind}_{order}" for kind in _WIDE_TYPES for order in ("le", "be")), "ci8", "cu8"]


def open_streams(path: Path) -> list[sigmf.SigMFFile]:
    """Open the one recording at `path`, or each of a collection, and verify the checksums."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.name.lower().endswith(tuple(sigmf.keys.SIGMF_ARCHIVE_EXTS)):
                return _open_archive(path)
            if path.suffix == ".sigmf-collection":
                return _open_collection(path, path.parent)
            return [_open_recording(get_sigmf_filenames(path)["meta_fn"])]
    except OSError as error:
        raise ValueError(f"{error}. Give a .npy file or a complete SigMF recording.") from None
    except ValueError:
        raise
    except Exception as error:  # sigmf and the decompressors have many exception types
        cause = str(error).partition("\n")[0]
        if "hash does not match" in cause:
            cause = "the samples lack their core:sha512, so they are truncated or modified"
        raise ValueError(f"It is no valid SigMF recording ({cause}). Copy it again.") from None


def _open_archive(path: Path) -> list[sigmf.SigMFFile]:
    if path.suffix == ".sigmf":
        with tarfile.open(path) as archive:
            if sum(member.isfile() for member in archive) <= 2:
                stream = sigmf.fromfile(path)  # maps the samples without a copy
                _normalize_format(stream.get_global_info())
                return [stream]
    # sigmf would decompress into memory, and pair the last metadata with the first dataset.
    root = Path(tempfile.mkdtemp(prefix="sionna-ddsp-"))
    try:
        if path.suffix.lower() == ".zip":
            shutil.unpack_archive(path, root, "zip")
        else:
            shutil.unpack_archive(path, root, "tar", filter="data")
        files = [*root.rglob("[!.]*.sigmf-collection")] or [*root.rglob("[!.]*.sigmf-meta")]
        if len(files) != 1:
            raise ValueError(
                f"It holds {len(files)} recordings {sorted(file.stem for file in files)}, and no "
                "single collection that makes them antennas. Unpack it, and give one of them."
            )
        is_collection = files[0].suffix == ".sigmf-collection"
        streams = _open_collection(files[0], root) if is_collection else [_open_recording(files[0])]
    except BaseException:
        shutil.rmtree(root)
        raise
    weakref.finalize(streams[0], shutil.rmtree, root, ignore_errors=True)
    return streams


def _open_collection(path: Path, root: Path) -> list[sigmf.SigMFFile]:
    """Open its streams, which lie beside it or, as in an archive, elsewhere under `root`."""
    streams = []
    # Its hashes cover only the metadata, which error messages ask users to edit.
    for name in sigmf.fromfile(path.resolve(strict=True), skip_checksum=True).get_stream_names():
        file = get_sigmf_filenames(path.parent / name)["meta_fn"]
        matches = [] if file.exists() else [*root.rglob(file.name)]
        with prefix_errors(f"stream {name}"):
            streams.append(_open_recording(matches[0] if len(matches) == 1 else file))
    if not streams:
        raise ValueError("Its core:streams is empty. List one recording for each antenna.")
    return streams


def _open_recording(path: Path) -> sigmf.SigMFFile:
    """As `sigmf.fromfile`, which rejects byte-order marks and upper-case checksums."""
    if path.stat().st_size > MAX_METADATA_BYTES:
        raise ValueError(f"Its metadata exceed {MAX_METADATA_BYTES} bytes. Remove annotations.")
    try:
        metadata = json.loads(decode_text(path.read_bytes()))
    except json.JSONDecodeError as error:
        raise ValueError(f"Its metadata are not JSON ({error}). Correct that line.") from None
    keys = metadata["global"]
    _normalize_format(keys)
    # sigmf skips core:header_bytes only if core:dataset is set.
    keys["core:dataset"] = Path(keys.get("core:dataset") or f"{path.stem}.sigmf-data").name
    dataset = path.with_name(keys["core:dataset"])
    size = dataset.stat().st_size - keys.get("core:trailing_bytes", 0)
    size -= sum(capture.get("core:header_bytes", 0) for capture in metadata.get("captures", []))
    sample_size = dtype_info(keys["core:datatype"])["sample_size"] * keys["core:num_channels"]
    if size <= 0 or size % sample_size:
        raise ValueError(
            f"{dataset.name} is truncated: it has {size} bytes, and {keys['core:datatype']} on "
            f"{keys['core:num_channels']} channel(s) takes {sample_size} for each sample. Copy it "
            "again, or correct core:datatype and core:num_channels."
        )
    if checksum := keys.get("core:sha512"):
        keys["core:sha512"] = checksum.lower()
    return sigmf.SigMFFile(metadata, dataset, skip_checksum=not checksum)


def _normalize_format(keys: dict) -> None:
    keys["core:datatype"] = datatype = str(keys.get("core:datatype")).strip().lower()
    if datatype.replace("8_le", "8") not in DATATYPES:
        raise ValueError(f"core:datatype is {datatype!r}, but must be complex: {DATATYPES}.")
    with prefix_errors("core:num_channels"):
        keys["core:num_channels"] = count = units.whole(keys.get("core:num_channels", 1))
        if count < 1:
            raise ValueError(f"{count} is not positive.")


def get_segments(stream: sigmf.SigMFFile) -> tuple[range, ...]:
    """The sample times that `stream` holds, split at the gaps that `core:global_index` declares."""
    captures = stream.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ValueError("Its later captures have core:header_bytes. Strip those headers.")
    starts = [units.whole(capture.get("core:sample_start", 0)) for capture in captures]
    offset = min([units.whole(stream.offset), *starts])  # the index of the first stored sample
    shifts = [
        (start - offset, units.whole(capture.get("core:global_index", start)) - start)
        for index, (start, capture) in enumerate(zip(starts, captures, strict=True))
        if not index or ("core:global_index" in capture and start - offset < stream.sample_count)
    ]
    segments = [range(stream.sample_count)]
    for (previous_start, previous_shift), (start, shift) in itertools.pairwise(shifts):
        if gap := shift - previous_shift:
            if not 0 < gap < 2**45 or start <= previous_start:
                raise ValueError(
                    f"core:global_index jumps by {gap} samples at core:sample_start "
                    f"{start + offset}. Correct it, or split the recording there."
                )
            last, cut = segments.pop(), start + previous_shift - shifts[0][1]
            segments += [range(last.start, cut), range(cut + gap, last.stop + gap)]
    return tuple(segments)
