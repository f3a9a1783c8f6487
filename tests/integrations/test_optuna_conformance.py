"""Optuna's own sampler tests, for every algorithm that they apply to."""

import pytest

from asktell_optuna import AskTellSampler

from ..support import ALGORITHMS, MULTI

cases = pytest.importorskip("optuna.testing.pytest_samplers", reason="Optuna ships them from 4.8")


def sampler_fixture(algorithms):
    @pytest.fixture(params=algorithms, ids=lambda algorithm: algorithm.__name__)
    def sampler(self, request):
        return lambda: AskTellSampler(request.param, seed=0)

    return sampler


class TestBasic(cases.BasicSamplerTestCase):
    sampler = sampler_fixture(ALGORITHMS)


class TestRelative(cases.RelativeSamplerTestCase):
    sampler = sampler_fixture(ALGORITHMS)


class TestMultiObjective(cases.MultiObjectiveSamplerTestCase):
    sampler = sampler_fixture(MULTI)


class TestSingleOnly(cases.SingleOnlySamplerTestCase):
    sampler = sampler_fixture([a for a in ALGORITHMS if a not in MULTI])
