"""The description that the scanner reads, in version 1.1.0 of Open Recon's schema."""

import datetime

from ... import __version__
from ..arguments import CLIENT_PORT
from .parameters import Json, parameters

NAME = "PicoRecon"


def describe(vendor: str) -> Json:
    return {
        "general": {
            "id": NAME,
            "name": {"en": NAME},
            "version": __version__,
            "vendor": vendor,
            "information": {"en": "MRI reconstruction with g-factor, SNR and noise maps."},
            "regulatory_information": _regulatory_information(),
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": CLIENT_PORT,
            "emitter": "raw",
            # Published packages that take raw data name this one, also for magnitude images.
            "injector": "compleximage",
            "can_process_adjustment_data": True,  # the noise scan is among them
            "can_use_gpu": True,
            "min_count_required_gpus": 0,
            "min_required_gpu_memory": 0,
            "min_required_memory": 8192,  # MB: above the largest peak in docs/speed.md
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": parameters(),
    }


def _regulatory_information() -> dict[str, str]:
    """The schema demands every key, but research software has no address or device numbers."""
    return {
        "device_trade_name": NAME,
        "production_identifier": __version__,
        "manufacturer_address": "",
        "made_in": "",
        "manufacture_date": f"{datetime.date.today():%Y/%m/%d}",
        "material_number": f"{NAME}_{__version__}",
        "gtin": "",
        "udi": "",
        "safety_advices": "For research only. It is not a medical device, and not for diagnosis.",
        "special_operating_instructions": (
            "Check the orientation, the windows and the values of the maps with a phantom first."
        ),
        "additional_relevant_information": "Its authors have not run it on a scanner.",
    }
