"""Real daemons and their collector under faults, on virtual time. A failure's id is its seed."""

import pytest

from tests.live_faults import HOSTS, OFFICE, SETTLING_SECONDS, live_rig, run_plan


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(n, marks=pytest.mark.slow) for n in range(10, 300))]
)
def test_no_report_is_lost_uncounted_and_every_healed_link_comes_back(seed):
    assert run_plan(seed) < SETTLING_SECONDS


@pytest.mark.parametrize("seed", [4737, 7057])
def test_a_clock_that_is_set_back_in_the_middle_of_a_step_does_not_stall_the_node(seed):
    assert run_plan(seed) < 90


@pytest.mark.slow
@pytest.mark.parametrize("bits_per_second", [9600, 64_000])
def test_a_long_backlog_drains_over_a_slow_link(bits_per_second):
    with live_rig(period=10, rows=20) as rig:
        vars(rig.network.link(HOSTS[0], OFFICE)).update(bits_per_second=bits_per_second, delay=0.6)
        for name in HOSTS:
            rig.start(name)
        rig.run_for(600)
        made, daemon = dict(rig.made), rig.daemons[HOSTS[0]]
        assert daemon.spool.backlog > 50
        rig.start(OFFICE)
        rig.run_for(300 if bits_per_second < 10_000 else 60)
        assert (rig.lost_uncounted(made), daemon.spool.discarded) == ({}, 0)


def test_a_name_that_does_not_resolve_is_logged_and_reaches_the_collector(caplog):
    with live_rig() as rig:
        rig.network.name_resolves(HOSTS[2], False)
        for name in rig.machines:
            rig.start(name)
        rig.run_for(10)
    told = [message for message in caplog.messages if "the name pi2 does not resolve" in message]
    assert [message.split()[0] for message in told] == ["Link", "Node"]
