"""The order of images and maps, held by events and not by the clock."""

import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from pico_recon.base import pacing
from pico_recon.base.compute import select
from pico_recon.base.threads import in_background
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.formats.output import IMAGE, OutputImage
from pico_recon.inline import scheduler
from pico_recon.inline.scheduler import Scheduler
from pico_recon.pipeline.run import PendingMaps
from pico_recon.recon import maps_job
from pico_recon.recon.sense_noise import _SenseNoise
from pico_recon.simulate.kspace import radial
from support.cases import COVARIANCE, cartesian, non_cartesian
from support.fake_cuda import fake_cuda, on_gpu
from support.replay import NOISE, Reply, assert_same_maps, pipeline_of, replay, reply_of

RADIAL = non_cartesian(radial(13, 48), (24, 24))
ENDLESS = {"noise_map.target_error": 1e-4, "noise_map.max_samples": 100_000}
PATIENCE = 60  # seconds, after which a test has failed


def run(pipeline, send=None, shared=None, stop=None):
    items = []
    (shared or Scheduler(2)).run(pipeline, send or items.append, stop or threading.Event())
    return items


def order(items):
    return [(i.series.index, i.frame.key.slice) for i in items if isinstance(i, OutputImage)]


@pytest.mark.parametrize("scan", [RADIAL, cartesian()], ids=["probed", "exact"])
def test_every_image_goes_before_every_map_and_the_maps_are_those_of_replay(scan):
    scan, settings = scan.repeated(3, "slice").with_noise(COVARIANCE), {"noise_map.samples": 3}
    items = run(pipeline_of(scan, settings))
    maps = [(series, place) for place in range(3) for series in (20, 300, 3000)]
    assert order(items) == [(1, 0), (1, 1), (1, 2), *maps]
    assert_same_maps(reply_of(items), replay(scan, settings), 1e-6)


def test_a_running_map_pauses_for_another_scans_image_and_stops_when_told(monkeypatch):
    probing, stop, products = threading.Event(), threading.Event(), []
    covariance = _SenseNoise.rough_covariance

    def counted(self, *arguments):
        probing.set()
        result = covariance(self, *arguments)
        products.append(1)
        return result

    def send(item):
        # This scan holds the right of way while it sends. The other may end the step it is in.
        if getattr(item, "series", None) is IMAGE:
            before = len(products)
            time.sleep(0.5)
            assert len(products) <= before + 2
        sent.append(item)

    monkeypatch.setattr(_SenseNoise, "rough_covariance", counted)
    shared, sent = Scheduler(1), []
    with ThreadPoolExecutor(1) as pool:
        hard = pipeline_of(RADIAL.with_noise(COVARIANCE), ENDLESS | {"noise_map.time_budget": 999})
        busy = pool.submit(run, hard, None, shared, stop)
        try:
            assert probing.wait(PATIENCE)
            run(pipeline_of(cartesian().with_noise(COVARIANCE)), send, shared)
            assert [series for series, _ in order(sent)] == [1, 20, 300, 3000] and not busy.done()
            probing.clear()
            assert probing.wait(PATIENCE)
        finally:
            stop.set()
        assert isinstance(busy.exception(PATIENCE), pacing.Stopped)


def test_a_map_that_pauses_while_it_finds_a_norm_blocks_no_image():
    way, results = pacing.RightOfWay(), []
    sampling = NonCartesianSampling(
        (1, 8, 8), np.pad(radial(9, 16).reshape(-1, 2), [(0, 0), (1, 0)])
    )
    paused, urgent = (
        Encoding(torch.ones(1, 1, 1, 8, 8).cfloat(), sampling, select("cpu")) for _ in "ab"
    )
    waits, wait = threading.Event(), way.wait
    way.wait = lambda seconds: waits.set() or wait(seconds)

    def map_work():
        with pacing.Work(yields_to=way):
            results.append(paused.norm)

    way.take()
    threads = [threading.Thread(target=f) for f in (map_work, lambda: results.append(urgent.norm))]
    threads[0].start()
    assert waits.wait(PATIENCE)
    threads[1].start()
    threads[1].join(10)
    overtook = len(results) == 1
    way.give_back()
    for thread in threads:
        thread.join()
    assert overtook and results[0] == results[1]


def test_a_step_without_checkpoints_does_not_hold_up_stopped_work():
    stop, step_ends = threading.Event(), threading.Event()
    with pytest.raises(pacing.Stopped), pacing.Work(stop):
        in_background(lambda: stop.set() or step_ends.wait(PATIENCE))
    step_ends.set()


def test_past_the_limit_of_memory_the_images_wait_for_the_maps(monkeypatch):
    monkeypatch.setattr(scheduler, "WAITING_BYTES", 1)
    found = order(run(pipeline_of(cartesian().repeated(5, "slice").with_noise(COVARIANCE))))
    assert len(found) == 20
    for place in range(3):
        assert found.index((3000, place)) < found.index((1, place + 2))


@pytest.mark.parametrize("method", ["sense", "tv"])
def test_a_waiting_job_holds_nothing_on_the_gpu_and_rebuilds_what_the_cache_dropped(method):
    scan = RADIAL.repeated(2, "slice").with_noise(COVARIANCE)
    settings = {"recon.method": method, "noise_map.samples": 2, "recon.tolerance": 1e-2}
    settings |= {"coils.crop": 0}
    with fake_cuda():
        pipeline = pipeline_of(scan, settings)
        waiting = [item for item in pipeline.images() if isinstance(item, PendingMaps)]
        assert tensors_on_the_gpu()
        pipeline._reconstructor._cache.clear()
        assert not tensors_on_the_gpu()
        maps = reply_of([item for pending in waiting for item in pipeline.finish(pending)])
    expected = replay(scan, settings).stack(NOISE)
    assert maps.stack(NOISE) == pytest.approx(expected, rel=0.01)


def tensors_on_the_gpu():
    gc.collect()
    return sum(type(item) is torch.Tensor and on_gpu(item) for item in gc.get_objects())


class Clock:
    """It moves only when told."""

    now = 0.0

    def __call__(self):
        return self.now

    def slowed(self, function, seconds):
        def slow(*arguments):
            self.now += seconds(*arguments)
            return function(*arguments)

        return slow


@pytest.mark.parametrize(("set_up", "samples"), [(0, 10), (6, 4), (50, 2)])
def test_the_time_budget_covers_the_set_up_and_no_batch_overruns_it(monkeypatch, set_up, samples):
    clock, estimates = Clock(), []
    estimate_variance = maps_job.estimate_variance

    def watched(*arguments):
        clock.now += set_up
        estimates.append(estimate_variance(*arguments))
        return estimates[-1]

    monkeypatch.setattr(pacing, "clock", clock)
    monkeypatch.setattr(maps_job, "estimate_variance", watched)
    monkeypatch.setattr(
        _SenseNoise,
        "rough_covariance",
        clock.slowed(_SenseNoise.rough_covariance, lambda _, v, __: len(v)),
    )
    reply = replay(RADIAL.with_noise(COVARIANCE), ENDLESS | {"noise_map.time_budget": 10.5})
    assert clock.now == set_up + samples and reply.codes == ["time_budget"]


def test_the_budget_does_not_count_the_time_given_to_images():
    way = pacing.RightOfWay()
    with pacing.Work(yields_to=way):
        way.take()
        before = pacing.clock()
        time.sleep(0.02)
        assert pacing.clock() == before
        way.give_back()
        time.sleep(0.02)
        assert pacing.clock() > before


def test_the_image_alone_leaves_no_job():
    scan = RADIAL.repeated(2).with_noise(COVARIANCE)
    reply = reply_of(run(pipeline_of(scan, {"noise_map.estimator": "none"})))
    with_maps = Reply(replay(scan, {"noise_map.samples": 1}).series(1))
    assert not reply.errors and len(reply.images) == 2
    assert (reply.stack(1) == with_maps.stack(1)).all()
