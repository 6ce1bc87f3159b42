"""Replications that several tests need, each computed once."""

from functools import cache
from unittest import mock

from drsurvey import simulation
from drsurvey.simulation import replication, runner

replicate = cache(replication.replicate)


def run(*args, **options):
    with mock.patch.object(runner, "replicate", replicate):
        return simulation.run(*args, **options)
