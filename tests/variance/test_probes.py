"""The random numbers of replicas."""

import numpy as np
import torch
from scipy import stats

from pico_recon.variance.probes import Probes, _split_mix

CPU = torch.device("cpu")


def test_the_bits_are_those_of_split_mix_from_a_state_of_zero():
    found = _split_mix(torch.arange(2)).numpy().view(np.uint64).tolist()
    assert found == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_replicas_are_white_and_gaussian_in_any_batches_and_apart_for_each_seed():
    noise, probes = Probes(0, CPU).draw("gaussian", 4, (50, 1000)), Probes(0, CPU)
    assert torch.equal(noise, torch.cat([probes.draw("gaussian", n, (50, 1000)) for n in (1, 3)]))
    values = noise.numpy().ravel()
    assert stats.kstest(np.sqrt(2) * values.view(np.float32), "norm").pvalue > 0.01
    other = Probes(1, CPU).draw("gaussian", 1, values.shape).numpy()[0]
    for partner in (values, values.conj(), other):
        products = np.fft.ifft(np.fft.fft(values) * np.fft.fft(partner).conj()) / len(values)
        assert np.abs(products[partner is values :]).max() < 5 / np.sqrt(len(values))
