import pytest

from nodeagent.daemon.clock import ALONE, FREE, OPERATOR, SYNCHRONISED, Clock

TRUTH = 1.8e9


class Bench:
    """Clocks in a chain, on simulated time."""

    def __init__(self, errors, drifts=None):
        self.time, self.errors, self.synchronised = 0.0, list(errors), set()
        self.clocks = [self.boot(node, drifts[node] if drifts else 0) for node in range(len(errors))]

    def boot(self, node, drift=0):
        def steady():
            return self.time * (1 + drift)

        return Clock(
            0, lambda: node in self.synchronised, lambda: TRUTH + self.errors[node] + steady(), steady
        )

    def run(self, beats, seconds=0.5, delay=0.003, collector=False):
        for _ in range(beats):
            said = [(clock.rank, clock.now()) for clock in self.clocks]
            self.time += delay
            for node, clock in enumerate(self.clocks):
                for other in {node - 1, node + 1} & set(range(len(said))):
                    clock.hear(str(other), *said[other])
                if collector and node == 0:
                    clock.hear("collector", OPERATOR, TRUTH + self.time - delay)
                clock.adjust()
            self.time += seconds - delay
        return [clock.now() - TRUTH - self.time for clock in self.clocks]


def test_nodes_that_boot_at_any_time_follow_the_one_that_is_synchronised():
    bench = Bench([0, -3e7, 9e8, -60])
    bench.run(10)
    bench.synchronised.add(0)
    assert bench.run(10) == pytest.approx([0] * 4, abs=0.02)
    assert [clock.rank for clock in bench.clocks] == [SYNCHRONISED, 1, 2, 3]


def test_the_collector_sets_the_time_where_no_node_knows_it():
    assert Bench([-500, 9e8, -60]).run(10, collector=True) == pytest.approx([0] * 3, abs=0.02)


def test_drifting_clocks_agree_for_a_day_with_no_source():
    errors = Bench([-100, 0, -7, -50], [1e-4, -1e-4, 0, 5e-5]).run(8640, seconds=10)
    assert max(errors) - min(errors) < 0.02


def test_delays_do_not_drag_the_clocks_back_when_the_source_goes():
    bench = Bench([0, 0, 0])
    bench.synchronised.add(0)
    bench.run(10)
    bench.synchronised.clear()
    settled = bench.run(200)
    assert {clock.rank for clock in bench.clocks} == {FREE}
    assert settled == pytest.approx([0] * 3, abs=0.25)
    assert bench.run(2000) == pytest.approx(settled, abs=0.01)


@pytest.mark.parametrize("jump", [-86400, 86400])
def test_a_wall_clock_that_jumps_moves_nothing(jump):
    bench = Bench([0, 0, 0])
    bench.run(10)
    bench.errors[1] = jump
    assert bench.run(10) == pytest.approx([0] * 3, abs=0.01)
    assert bench.clocks[1].wall_error == pytest.approx(jump, abs=0.01)


def test_a_node_that_boots_in_the_future_takes_the_networks_time():
    bench = Bench([0, 0, 0])
    bench.run(10)
    bench.errors[1] = 9e8
    bench.clocks[1] = bench.boot(1)
    assert bench.clocks[1].rank == ALONE
    assert bench.run(10) == pytest.approx([0] * 3, abs=0.01)


def test_a_node_alone_never_starts_before_its_last_step():
    assert Clock(5000, lambda: False, lambda: 10.0, lambda: 1.0).now() == 5000
