import numpy as np

from examples import learn_penalty_schedule as example


def test_a_learned_schedule_beats_the_papers_on_unseen_problems(tmp_path):
    schedule = example.train(example.draw(seed=0, count=16, size=6), epochs=15)
    outcome = example.compare(schedule, example.draw(seed=1, count=32, size=6))
    gain = outcome.paper[:, -1] - outcome.learned[:, -1]  # in decades
    assert gain.mean() > 0.5
    assert np.mean(gain > 0) > 0.8
    example.plot(schedule, {"unseen": outcome}, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 10_000
