"""Which coil element each channel of a readout is, and the gain that it was read with.

The FFT scale factors are not applied, since whitening removes any scale of a channel.
"""

import re
from dataclasses import dataclass

import numpy as np

from ...base import limits
from ...base.arrays import Array
from .blocks import Block
from .protocol import Protocol

# A row of the table of gains: { { "H10" } { FFT scale } { real part } { imaginary part } }.
_FIELD = r"\s*\{([^{}]*)\}"
_GAIN_ROW = r'\{\s*\{\s*"[^"]*"\s*\}' + 3 * _FIELD + r"\s*\}\s*"
_GAIN_TABLE = re.compile(f"(?:{_GAIN_ROW})+")
_LAST_COLUMN = '<ParamDouble."dRawDataCorrectionFactorIm">'


@dataclass(frozen=True, eq=False)
class Channels:
    """One selection of coil elements, in the order in which a readout of the file has them."""

    coil_select: int  # the protocol numbers its selections; an adjustment's second is the body coil
    ids: tuple[int, ...]
    names: tuple[str, ...]  # empty if the protocol does not list them
    corrections: Array | None  # complex64 (channel,), for lines flagged RAWDATACORRECTION

    @classmethod
    def of(cls, block: Block, protocol: Protocol) -> "Channels":
        select, ids = int(block.head["CoilSelect"]), block.channel_ids
        # The protocol's lists are in the order of the channel IDs.
        ranks = np.argsort(np.argsort(ids, kind="stable"))
        names, corrections = _element_names(protocol, select), _corrections(protocol, select)
        return cls(
            select,
            ids,
            tuple(names[rank] for rank in ranks) if len(names) == len(ids) else (),
            corrections[ranks] if len(corrections) == len(ids) else None,
        )

    def order_in(self, ids: tuple[int, ...]) -> list[int] | None:
        """Where each of these channels is among `ids`, or None if those are other channels."""
        if len(ids) != len(self.ids):
            return None
        # Programs that write such files may give every channel the same ID.
        if ids == self.ids or len(set(ids)) < len(ids) or len(set(self.ids)) < len(ids):
            return list(range(len(ids)))
        return [ids.index(one) for one in self.ids] if set(ids) == set(self.ids) else None

    def order_among(self, other: "Channels") -> list[int] | None:
        """Where each of these channels is among those of another measurement, if all are there.

        The scanner may connect an element to another channel in each measurement.
        """
        if self.names and other.names and len(set(self.names)) == len(self.names):
            has_all = set(self.names) <= set(other.names)
            return [other.names.index(name) for name in self.names] if has_all else None
        return self.order_in(other.ids) if other.coil_select == self.coil_select else None


def _element_names(protocol: Protocol, select: int) -> list[str]:
    """As siemens_to_ismrmrd labels them, so that `--noise` can be a converted file."""
    lists = (f"sCoilSelectMeas.aRxCoilSelectData[{select}]", f"asCoilSelectMeas[{select}]")
    by_channel = {}
    for start in lists:  # from VD on, and in VB
        for index in range(limits.CHANNELS):
            entry = f"{start}.asList[{index}]."
            parts = ("tCoilID", "lCoilCopy", "tElement")
            coil, copy, element = (protocol.text(f"{entry}sCoilElementID.{p}") for p in parts)
            if not element:
                break
            channel = protocol.count(entry + "lRxChannelConnected")
            channel = protocol.count(entry + "lADCChannelConnected", channel)
            if protocol.count(entry + "lElementSelected"):
                by_channel[channel] = f"{coil}:{copy}:{element}"
    return [by_channel[channel] for channel in sorted(by_channel)]


def _corrections(protocol: Protocol, select: int) -> Array:
    """The factors that bring a line of the receiver's low gain to its high gain. Maybe none.

    twixtools does not parse this table. It has a run of rows for each selection of coils.
    """
    for name in ("Meas", "Config"):
        for after in protocol.buffers.get(name, "").split(_LAST_COLUMN)[1:]:
            runs = [run[0] for run in _GAIN_TABLE.finditer(after.partition("<Param")[0])]
            if select >= len(runs):
                continue
            try:
                rows = re.findall(_GAIN_ROW, runs[select])
                factors = np.array([complex(_number(x), _number(y)) for _, x, y in rows])
            except ValueError:
                continue
            if (np.abs(factors) < np.finfo(np.float32).max).all() and factors.all():
                return factors.astype(np.complex64)
    return np.zeros(0, np.complex64)


def _number(field: str) -> float:
    """An empty field is 0."""
    return float(field.strip() or 0)
