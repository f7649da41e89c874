import numpy as np
import pytest

import unifilter


@pytest.fixture
def coded(walk):
    del walk["model"]["equations"]
    return walk


def trend(step):
    return {"x": step.state["x"] + step.dt * step.parameters["trend"]}


def test_a_function_gives_the_exact_answer(coded, table, assert_exact):
    assert_exact(unifilter.run(coded, table, model=trend))


def test_a_function_drives_a_twin(coded):
    coded["twin"] = {"cycles": 30, "interval": 1, "parameters": {"trend": -0.8}}
    belief = unifilter.run(coded, model=trend).parameters["trend"]
    assert belief.mean[-1] == pytest.approx(-0.8, abs=0.2)


def test_a_step_holds_fields_scalars_inputs_and_time():
    def swap(step):
        times.append((step.time, step.dt))
        return {"u": step.state["v"], "a": step.state["a"] + step.inputs["push"], "v": step.state["u"]}

    state = {"u": {"size": 4, "mean": "i", "sd": 0}, "a": {"mean": 7, "sd": 0}, "v": {"size": 4, "mean": "-i", "sd": 0}}
    experiment = unifilter.Experiment({"model": {"dt": 0.5, "inputs": ["push"]}, "state": state}, model=swap)
    times = []
    after = unifilter.Filter(experiment).assimilate(1.5, inputs={"push": 10}).state
    assert sorted(set(times)) == [(0, 0.5), (0.5, 0.5), (1, 0.5)]
    np.testing.assert_allclose([*after["u"].mean, after["a"].mean, *after["v"].mean], [0, -1, -2, -3, 37, 0, 1, 2, 3])


@pytest.mark.parametrize("error", [LookupError("no mesh", 7), KeyboardInterrupt()])
def test_the_functions_own_exception_comes_back_whole(coded, table, error, tmp_path):
    def simulator(step):
        if step.time > 2:
            raise error
        return trend(step)

    with pytest.raises(type(error)) as caught:
        unifilter.run(coded, table, model=simulator, out=tmp_path)
    assert caught.value is error and caught.traceback[-1].name == "simulator"
    assert "The run did not finish" in (tmp_path / "report.html").read_text()

    stepped = unifilter.Filter(unifilter.Experiment(coded, model=simulator))
    with pytest.raises(type(error)):
        stepped.assimilate(5, {"y": 1})
    with pytest.raises(unifilter.UnifilterError, match="make a new one"):
        stepped.assimilate(6, {"y": 1})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda step: None, "gave NoneType"),
        (lambda step: {"z": step.state["x"]}, r"the keys \['x'\]"),
        (lambda step: {"x": step.state["x"][:1]}, r"shape \(1,\)"),
        ("trend", "must be a function"),
    ],
)
def test_a_wrong_result_is_named(coded, table, model, words):
    with pytest.raises(unifilter.InputError, match=words):
        unifilter.run(coded, table, model=model)


def test_a_function_that_calls_its_own_filter_does_not_hang(coded):
    stepped = unifilter.Filter(unifilter.Experiment(coded, model=lambda step: stepped.particles))
    with pytest.raises(unifilter.UnifilterError, match="middle of another call"):
        stepped.assimilate(1, {"y": 1})
