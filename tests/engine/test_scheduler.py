"""Planning, on a memory that only keeps books."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from appliance.engine.batching.pacing import Pacer, WholeBatches
from appliance.engine.batching.scheduler import Scheduler, Sequence
from appliance.engine.job import Job, Sampling


class Ledger:
    """Holds (cell, token) pairs per sequence. If it forgets, it acts as a recurrent model does."""

    def __init__(self, size=4096, sequences=4, batch_size=128, forgets=False):
        self.size = size
        self.sequences = sequences
        self.batch_size = batch_size
        self.needs_checkpoints = forgets
        self.held = [[] for _ in range(sequences)]
        self.state = [()] * sequences
        self._cells = itertools.count()

    def append(self, chunk):
        assert chunk.start == len(self.held[chunk.sequence])
        self.held[chunk.sequence] += [(next(self._cells), token) for token in chunk.tokens]
        self.state[chunk.sequence] += tuple(chunk.tokens)

    def used(self):
        return len({cell for held in self.held for cell in held})

    def earliest_cut(self, sequence):
        return len(self.held[sequence]) if self.needs_checkpoints else 0

    def cut(self, sequence, length):
        assert not (self.needs_checkpoints and 0 < length < len(self.state[sequence]))
        del self.held[sequence][length:]
        self.state[sequence] = self.state[sequence][:length]
        return True

    def share(self, source, target):
        self.held[target], self.state[target] = list(self.held[source]), self.state[source]

    def checkpoint(self, sequence):
        return self.state[sequence]

    def rewind(self, sequence, state):
        self.state[sequence] = state
        return True


class Bench:
    def __init__(self, **options):
        self.memory = Ledger(**options)
        self.scheduler = Scheduler(self.memory)
        self.finished = []
        self._fresh = itertools.count(1000)

    def add(self, prompt=10, reply=5, key="a", **fields):
        prompt = [next(self._fresh)] * prompt if isinstance(prompt, int) else prompt
        sequence = Sequence(
            Job(prompt=prompt, sampling=Sampling(max_tokens=reply), key=key, **fields),
            None,
            list(prompt),
            len(prompt) + reply,
        )
        self.scheduler.add(sequence)
        return sequence

    def step(self, budget=32):
        plan = self.scheduler.plan(budget)
        assert 0 < sum(len(chunk.tokens) for _, chunk in plan) <= self.memory.batch_size
        for sequence, chunk in plan:
            self.memory.append(chunk)
            self.scheduler.record(sequence, chunk.tokens)
            if chunk.outputs:
                assert [token for _, token in self.memory.held[chunk.sequence]] == sequence.tokens
                assert list(self.memory.state[chunk.sequence]) == sequence.tokens
                sequence.tokens.append(7)
                if not sequence.tokens_left:
                    self.scheduler.remove(sequence)
                    self.finished.append(sequence)
        assert self.scheduler.slots.cells() == self.memory.used() <= self.memory.size
        return {sequence: len(chunk.tokens) for sequence, chunk in plan}

    def drain(self):
        for _ in range(20_000):
            if not self.scheduler.has_work:
                return
            self.step()
        raise AssertionError("no progress")


def test_a_long_prompt_does_not_stall_a_stream():
    bench = Bench()
    stream = bench.add(reply=100)
    bench.step()
    long = bench.add(prompt=1000)
    for _ in range(10):
        assert bench.step(budget=32) == {stream: 1, long: 32}


def test_a_prompt_alone_takes_whole_batches():
    bench = Bench()
    long = bench.add(prompt=1000)
    assert bench.step() == {long: 128}


def test_a_short_prompt_overtakes_a_long_one():
    bench = Bench()
    bench.add(prompt=3000)
    short = bench.add(prompt=20, reply=1)
    bench.step(), bench.step()
    assert bench.finished == [short]


def test_a_key_neither_waits_for_anothers_prefix_nor_is_given_it():
    bench = Bench()
    own, again, other = (bench.add([7] * 100, key=key) for key in "aab")
    bench.scheduler.plan(64)
    assert bench.scheduler.running == [own, other]
    bench.drain()
    assert [sequence.job.cached_tokens for sequence in (own, again, other)] == [0, 99, 0]


def test_keys_take_turns():
    bench = Bench(sequences=1)
    for key in "aaaabbc":
        bench.add(key=key)
    bench.drain()
    assert "".join(sequence.job.key for sequence in bench.finished) == "abcabaa"


def test_a_key_holding_every_slot_gives_one_up():
    bench = Bench()
    greedy = [bench.add(reply=200) for _ in range(4)]
    bench.step()
    modest = bench.add(key="b")
    assert modest in bench.step()
    bench.drain()
    assert [len(sequence.tokens) for sequence in greedy] == [210] * 4


def test_a_request_waits_for_room_instead_of_displacing_another():
    bench = Bench(size=512)
    first, second = bench.add(prompt=300), bench.add(prompt=300)
    bench.drain()
    assert bench.finished == [first, second]
    assert bench.scheduler.pauses == 0


def test_a_similar_prompt_leaves_the_cached_conversation_whole():
    bench = Bench()
    conversation = [1] * 50 + [2] * 500
    for prompt in (conversation, [1] * 50 + [3] * 20, [*conversation, 4]):
        bench.add(prompt)
        bench.drain()
    assert [sequence.job.cached_tokens for sequence in bench.finished] == [0, 50, 550]


def test_a_recurrent_model_learns_where_prompts_part():
    bench = Bench(forgets=True)
    for tail in (2, 3, 4):
        bench.add([1] * 100 + [tail] * 10)
        bench.drain()
    assert [sequence.job.cached_tokens for sequence in bench.finished] == [0, 0, 100]


stretches = st.lists(st.tuples(st.integers(0, 2), st.sampled_from([1, 7, 40, 60])), min_size=1, max_size=3)
requests = st.tuples(stretches, st.integers(1, 75), st.sampled_from("abc"), st.integers(0, 6))


@given(st.lists(requests, min_size=1, max_size=14), st.booleans(), st.integers(1, 4))
def test_any_mix_finishes_with_the_right_context(mix, forgets, sequences):
    bench = Bench(size=256, forgets=forgets, sequences=sequences, batch_size=48)
    for parts, reply, key, steps in mix:
        bench.add([token for token, count in parts for _ in range(count)], reply, key)
        for _ in range(steps):
            if bench.scheduler.has_work:
                bench.step()
    bench.drain()
    assert len(bench.finished) == len(mix)
    assert not any(slot.busy for slot in bench.scheduler.slots.all)


def test_a_background_job_gives_way_at_once_and_goes_on_later():
    bench = Bench()
    ahead = bench.add(prompt=200, background=True)
    assert bench.step() == {ahead: 32}
    real = bench.add(reply=2)
    assert [bench.step(), bench.step()] == [{real: 10}, {real: 1}]
    assert bench.step() == {ahead: 32}
    assert ahead.decoded == 64


def test_a_conversation_with_the_same_long_system_prompt_does_not_overwrite_another():
    bench = Bench()
    system = [1] * 900
    for prompt in (system + [2] * 300, system + [3] * 20, system + [2] * 310):
        bench.add(prompt)
        bench.drain()
    assert [sequence.job.cached_tokens for sequence in bench.finished] == [0, 900, 1200]


def test_with_weights_to_upload_whole_batches_alternate_with_runs_of_stream_steps():
    """Any batch of 32 tokens or more takes a second here, as when the experts cross PCIe for it."""
    seconds = {}
    for pacer in (Pacer(512), WholeBatches(512)):
        bench, seconds[type(pacer)] = Bench(size=16384, batch_size=512), 0
        stream = bench.add(reply=5000)
        bench.step()
        long = bench.add(prompt=8000, reply=1)
        while long not in bench.finished:
            read = bench.step(pacer.budget(True)).get(long, 0)
            pacer.observe(read, took := 1 if read >= 32 else 0.02)
            seconds[type(pacer)] += took
    assert seconds[WholeBatches] < 25 < 240 < seconds[Pacer]
    assert len(stream.tokens) > 350
