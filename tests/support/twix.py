"""Simulated scans as Siemens `.dat` files, with twixtools' layouts of the heads."""

import struct
from dataclasses import dataclass, field, replace

import ismrmrd
import numpy as np
from twixtools import hdr_def, mdh_def

from pico_recon.simulate.scans import DWELL

_FLAGS = {
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT: "NOISEADJSCAN",
    ismrmrd.ACQ_FIRST_IN_SLICE: "FIRSTSCANINSLICE",
    ismrmrd.ACQ_LAST_IN_SLICE: "LASTSCANINSLICE",
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: "PATREFSCAN",
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: "PATREFANDIMASCAN PATREFSCAN",
    ismrmrd.ACQ_IS_REVERSE: "REFLECT",
    ismrmrd.ACQ_IS_PHASECORR_DATA: "PHASCOR RTFEEDBACK",
}
_COUNTERS = {
    "Lin": "kspace_encode_step_1",
    "Par": "kspace_encode_step_2",
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Rep": "repetition",
    "Seg": "segment",
}


@dataclass
class Line:
    data: np.ndarray | bytes  # (channel, sample), or the payload of sync data
    flags: list = field(default_factory=list)
    counters: dict = field(default_factory=dict)
    head: dict = field(default_factory=dict)
    ids: list | None = None  # of the channels; by default 0, 1, ...


@dataclass
class Measurement:
    settings: dict  # ASCCONV
    lines: list
    derived: dict = field(default_factory=dict)  # XProtocol
    gains: list = field(default_factory=list)  # the factors of raw-data correction
    uid: int = 7
    encoding: str = "utf-8"

    def changed(self, settings=None, **others):
        return replace(self, settings=self.settings | (settings or {}), **others)


def coil_list(elements, select=0, vb=False):
    """The settings for `elements`, which gives each name its channel ID."""
    start = f"asCoilSelectMeas[{select}]" if vb else f"sCoilSelectMeas.aRxCoilSelectData[{select}]"
    settings = {}
    for index, (name, channel) in enumerate(sorted(elements.items())):
        entry = {
            "sCoilElementID.tCoilID": "Head",
            "sCoilElementID.lCoilCopy": 1,
            "sCoilElementID.tElement": name,
            "lElementSelected": 1,
            "lRxChannelConnected" if vb else "lADCChannelConnected": channel + 1,
        }
        settings |= {f"{start}.asList[{index}].{key}": value for key, value in entry.items()}
    return settings


def measurement_of(scan, vb=False):
    """From a `RawScan` without noise readouts."""
    space = scan.header.encoding[0]
    encoded, image, limits = space.encodedSpace, space.reconSpace, space.encodingLimits
    centres = {
        "CenterLin": limits.kspace_encoding_step_1.center,
        "CenterPar": encoded.matrixSize.z // 2,
    }
    lines = [
        Line(
            a.data,
            [
                name
                for flag, names in _FLAGS.items()
                if a.is_flag_set(flag)
                for name in names.split()
            ],
            {ours: getattr(a.idx, theirs) for ours, theirs in _COUNTERS.items()},
            {"CenterCol": a.center_sample, **centres},
        )
        for a in scan.imaging
    ]
    loops = {name: 1 + max(line.counters[name] for line in lines) for name in _COUNTERS}
    settings = {
        "tProtocolName": "a scan",
        "sRXSPEC.alDwellTime[0]": round(1000 * DWELL),
        "sKSpace.lBaseResolution": image.matrixSize.x,
        "sKSpace.lPhaseEncodingLines": encoded.matrixSize.y,
        "sKSpace.lPartitions": encoded.matrixSize.z,
        "sKSpace.lImagesPerSlab": image.matrixSize.z,
        "sKSpace.dSliceOversamplingForDialog": encoded.matrixSize.z / image.matrixSize.z - 1,
        "sKSpace.ucDimension": 4 if encoded.matrixSize.z > 1 else 2,
        "sSliceArray.asSlice[0].dReadoutFOV": image.fieldOfView_mm.x,
        "sSliceArray.asSlice[0].dPhaseFOV": image.fieldOfView_mm.y,
        "sSliceArray.asSlice[0].dThickness": image.fieldOfView_mm.z,
        "sSliceArray.lSize": loops["Sli"],
        "lContrasts": loops["Eco"],
        "lAverages": loops["Ave"],
        "lRepetitions": loops["Rep"] - 1,
        **coil_list({f"H{n}": n for n in range(len(lines[0].data))}, vb=vb),
    }
    if space.parallelImaging:
        factors = space.parallelImaging.accelerationFactor
        settings["sPat.lAccelFactPE"] = factors.kspace_encoding_step_1
        settings["sPat.lAccelFact3D"] = factors.kspace_encoding_step_2
    derived = {
        "tPatientPosition": "HFS",
        "flReadoutOSFactor": encoded.matrixSize.x / image.matrixSize.x,
        "phaseOversampling": encoded.matrixSize.y / image.matrixSize.y - 1,
        "iPEFTLength": encoded.matrixSize.y,
        "iNoOfFourierLines": limits.kspace_encoding_step_1.maximum + 1,
    }
    return Measurement(settings, lines, derived)


def write_dat(path, *measurements, vb=False):
    bodies = [_protocol(one) + _blocks(one, vb) for one in measurements]
    if vb:
        path.write_bytes(bodies[0])
        return path
    table = np.zeros(1, hdr_def.MultiRaidFileHeader)[0]
    table["hdr"]["count_"] = len(bodies)
    raw = bytes(10240)
    for index, (one, body) in enumerate(zip(measurements, bodies, strict=True)):
        raw += bytes(-len(raw) % 512)
        name = one.settings["tProtocolName"].encode()
        table["entry"][index] = (one.uid, 0, len(raw), len(body), b"Secret^Patient", name)
        raw += body
    path.write_bytes(table.tobytes() + raw[table.nbytes :])
    return path


def _protocol(measurement):
    def quoted(value):
        if isinstance(value, list):
            return " ".join(map(str, value))
        return f'"{value}"' if isinstance(value, str) else value

    settings = "".join(f"{k}\t = \t{quoted(v)}\n" for k, v in measurement.settings.items())
    kinds = {str: "String", int: "Long", float: "Double", list: "Long"}
    derived = "".join(
        f'<Param{kinds[type(value)]}."{name}">\n{{\n {quoted(value)} \n}}\n'
        for name, value in measurement.derived.items()
    )
    rows = "".join(
        f'{{ {{ "E" }} {{ 2.5 }} {{ {gain.real} }} {{ {gain.imag or ""} }} }}\n'
        for gain in measurement.gains
    )
    derived += f'<ParamDouble."dRawDataCorrectionFactorIm"> {{ }} }} {{ }} }} {{ {rows} }} }}'
    buffers = {
        "Config": "",
        "Meas": derived,
        "MeasYaps": f"### ASCCONV BEGIN ###\n{settings}### ASCCONV END ###\n",
    }
    body = b""
    for name, text in buffers.items():
        raw = text.encode(measurement.encoding) + b"\0"
        body += name.encode() + b"\0" + struct.pack("<I", len(raw)) + raw
    body += bytes(-(len(body) + 8) % 32)
    return struct.pack("<II", len(body) + 8, len(buffers)) + body


def _blocks(measurement, vb):
    layout = np.dtype(mdh_def.VB17_header if vb else mdh_def.Scan_header)
    parts = []
    for line in [*measurement.lines, Line(bytes(160), ["ACQEND"])]:
        head = np.zeros((), layout)
        head["MeasUID"] = measurement.uid
        head["EvalInfoMask"] = sum(1 << mdh_def.mask_dict[name] for name in set(line.flags))
        # An axial slice whose readout runs along x.
        head["SliceData"]["Quaternion"] = np.sqrt([0.5, 0, 0, 0.5])
        for name, value in line.counters.items():
            head["Counter"][name] = value
        for name, value in line.head.items():
            head[name] = value
        if isinstance(line.data, bytes):
            head["FlagsAndDMALength"] = head.nbytes + len(line.data)
            parts += [head.tobytes(), line.data]
            continue
        head["UsedChannels"], head["SamplesInScan"] = line.data.shape
        before = layout if vb else np.dtype(mdh_def.Channel_header)
        channels = np.zeros(
            len(line.data), [("head", before), ("data", "<c8", line.data.shape[1:])]
        )
        if vb:
            channels["head"] = head
        channels["head"]["ChannelId"] = line.ids or range(len(channels))
        channels["data"] = line.data
        parts += [b"" if vb else head.tobytes(), channels.tobytes()]
    return b"".join(parts)
